package control

import (
	"context"

	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
	"github.com/tensorswap/tswap/node"
)

func networkRoutes() []route { return []route{Peers, Unban, Access, Doctor, Publish, Resolve} }

type (
	// PeerRequest names a peer.
	PeerRequest struct {
		ID string `json:"id"`
	}
	// PeerList is from Peers.
	PeerList struct {
		Peers []node.Peer `json:"peers"`
	}
	// Exposure is from Access.
	Exposure struct {
		Exposed bool `json:"exposed"`
		// Guards is what a daemon started with. Lapses is what its repo has asked for since,
		// and it lacks.
		Guards *guard.Set    `json:"guards,omitempty"`
		Lapses []guard.Lapse `json:"lapses,omitempty"`
	}
	// CheckList is from Doctor.
	CheckList struct {
		Checks []node.Check `json:"checks"`
	}
	// Resolved is from Resolve.
	Resolved struct {
		Path string `json:"path"`
	}
)

// The ops on the network.
var (
	Peers = simpleOp("peers", func(n *node.Node, _ None) (PeerList, error) { return PeerList{n.Peers()}, nil })
	Unban = simpleOp("peers/unban", func(n *node.Node, in PeerRequest) (None, error) { return None{}, n.Unban(in.ID) })

	Access = Op[None, None, Exposure]{"access", func(_ context.Context, s *Server, _ None, _ func(None)) (Exposure, error) {
		access := Exposure{Exposed: s.Node.Exposed(), Lapses: s.lapses()}
		if s.Guards != nil {
			access.Guards = &s.Guards.Running
		}
		return access, nil
	}}

	Doctor = Op[None, None, CheckList]{"doctor", func(ctx context.Context, s *Server, _ None, _ func(None)) (CheckList, error) {
		checks, err := s.Node.Doctor(ctx)
		return CheckList{checks}, err
	}}

	Publish = Op[RefRequest, None, node.Published]{"name/publish", func(ctx context.Context, s *Server, in RefRequest, _ func(None)) (node.Published, error) {
		return s.Node.Publish(ctx, in.Ref, in.FetchOptions)
	}}

	Resolve = Op[RefRequest, None, Resolved]{"name/resolve", func(ctx context.Context, s *Server, in RefRequest, _ func(None)) (Resolved, error) {
		path, err := s.Node.Resolve(ctx, in.Ref, in.FetchOptions)
		return Resolved{path}, err
	}}
)
