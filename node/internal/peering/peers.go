package peering

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/trustless"
	"github.com/tensorswap/tswap/peerscore"
)

// Peer is all that the node knows of another.
type Peer struct {
	ID     string
	Status peerscore.Status
	Load   provider.Load
	// Addr, Agent and Protocol are empty if unknown.
	Addr, Agent, Protocol string
}

// Peers lists the peers that the node is connected to or has dealt with, those that it
// has exchanged most with first.
func (n *Network) Peers() []Peer {
	now := time.Now()
	known, loads := n.Scores.All(now), n.Provider.Loads()
	for _, id := range n.Host.Network().Peers() {
		known[id] = n.Scores.Status(id, now)
	}
	peers := make([]Peer, 0, len(known))
	for id, status := range known {
		p := Peer{ID: wire.Name(id), Status: status, Load: loads[id]}
		n.describe(id, &p)
		peers = append(peers, p)
	}
	exchanged := func(p Peer) int64 { return p.Status.Sent + p.Status.Received }
	slices.SortFunc(peers, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(exchanged(b), exchanged(a)), strings.Compare(a.ID, b.ID))
	})
	return peers
}

// describe adds what the host knows. The table of scores hears only of peers that this
// node fetches from.
func (n *Network) describe(id peer.ID, p *Peer) {
	conns := n.Host.Network().ConnsToPeer(id)
	switch {
	case p.Status.State == peerscore.Failed:
	case len(conns) > 0:
		p.Status.State = peerscore.Connected
		p.Addr = conns[0].RemoteMultiaddr().String()
	case p.Status.State == peerscore.Init:
		p.Status.State = peerscore.Disconnected
	}
	if address.IsURL(string(id)) {
		p.Protocol = trustless.Protocol
		return
	}
	if agent, err := n.Host.Peerstore().Get(id, "AgentVersion"); err == nil {
		p.Agent, _ = agent.(string)
	}
	if best, err := n.Host.Peerstore().FirstSupportedProtocol(id, protocols()...); err == nil {
		p.Protocol = string(best)
	}
}

// Unban lifts the ban on the peer that Peers lists under name. It reports whether there
// was one.
func (n *Network) Unban(name string) bool {
	now := time.Now()
	for id := range n.Scores.All(now) {
		if wire.Name(id) == name {
			return n.Scores.Unban(id, now)
		}
	}
	return false
}

// ShareAddrs returns the few addresses to give to another machine. If they may not work
// from there, caveat says why.
func (n *Network) ShareAddrs() (addrs []ma.Multiaddr, caveat string) {
	addrs, loopback := n.Host.SharedAddrs()
	reach := n.Host.Reach()
	const remedy = "forward a port and name it with --advertise, or name a relay with --relay"
	switch {
	case loopback:
		caveat = "this node listens on loopback alone, so only this machine can fetch from it; see --listen"
	case len(reach.Confirmed) > 0:
	case len(reach.Relayed) > 0:
		caveat = "this node may be behind a NAT: from afar, a peer calls through a relay and punches a hole, which some NATs prevent"
	case len(reach.Untested) > 0:
	case n.Public() || len(n.Config.Relays) > 0:
		caveat = "these addresses work on the local network only: this node has no public one and no relay yet. " +
			"Peers look it up again by its ID; if that fails, " + remedy
	default:
		caveat = "these addresses work on the local network only; from beyond it, " + remedy
	}
	if n.Host.Keyed() {
		caveat = strings.TrimSuffix("the other machine needs this repo's swarm.key; "+caveat, "; ")
	}
	return addrs, caveat
}
