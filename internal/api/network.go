package api

import "github.com/tensorswap/tswap/node"

func networkRoutes() []route { return []route{Peers, Unban} }

type (
	// PeerRequest names a peer.
	PeerRequest struct {
		ID string `json:"id"`
	}
	// PeerList is from Peers.
	PeerList struct {
		Peers []node.Peer `json:"peers"`
	}
)

// The ops on the network.
var (
	Peers = plain("peers", func(n *node.Node, _ None) (PeerList, error) { return PeerList{n.Peers()}, nil })
	Unban = plain("peers/unban", func(n *node.Node, in PeerRequest) (None, error) { return None{}, n.Unban(in.ID) })
)
