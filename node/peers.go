package node

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/trustless"
	"github.com/tensorswap/tswap/peerscore"
)

// ID returns the node's peer ID, which lasts as long as its repo.
func (n *Node) ID() string { return n.host.ID().String() }

// Network returns the network that the node is on.
func (n *Node) Network() Network { return n.cfg.Network }

// Addrs returns all the addresses at which the node can be reached, each ending
// in /p2p/ID, the best first.
func (n *Node) Addrs() []string { return texts(n.host.FullAddrs()) }

// ShareAddrs returns the few addresses to give to another machine. If they may
// not work from there, caveat says why.
func (n *Node) ShareAddrs() (addrs []string, caveat string) {
	best, local := n.host.SharedAddrs()
	reach := n.host.Reach()
	const remedy = "forward a port and name it with --advertise, or name a relay with --relay"
	switch {
	case local:
		caveat = "this node listens on loopback alone, so only this machine can fetch from it; see --listen"
	case len(reach.Confirmed) > 0:
	case len(reach.Relayed) > 0:
		caveat = "this node may be behind a NAT: from afar, a peer calls through a relay and punches a hole, which some NATs prevent"
	case len(reach.Untested) > 0:
	case n.public() || len(n.cfg.Relays) > 0:
		caveat = "these addresses work on the local network only: this node has no public one and no relay yet. " +
			"Peers look it up again by its ID; if that fails, " + remedy
	default:
		caveat = "these addresses work on the local network only; from beyond it, " + remedy
	}
	if n.host.Keyed() {
		caveat = strings.TrimSuffix("the other machine needs this repo's swarm.key; "+caveat, "; ")
	}
	return texts(best), caveat
}

func texts[T fmt.Stringer](values []T) []string {
	all := make([]string, len(values))
	for i, v := range values {
		all[i] = v.String()
	}
	return all
}

// Peer is what the node knows of another.
type Peer struct {
	ID string `json:"id"`
	// Addr is where it is connected from, Agent what it says that it runs, and
	// Protocol the best wire that it offers. All are empty if unknown.
	Addr     string `json:"addr"`
	Agent    string `json:"agent"`
	Protocol string `json:"protocol"`

	State       peerscore.State   `json:"state"`
	Partitioned bool              `json:"partitioned"`
	Breaker     peerscore.Breaker `json:"breaker"`
	Score       float64           `json:"score"`
	Latency     time.Duration     `json:"latency_ns"`
	// Bandwidth is in bytes a second, and Reliability from 0 to 1.
	Bandwidth   float64 `json:"bandwidth"`
	Reliability float64 `json:"reliability"`

	// Sent and Received are the ledger, in bytes of blocks.
	Sent     int64   `json:"sent"`
	Received int64   `json:"received"`
	Debt     float64 `json:"debt"`
	// Wants is how many it has open with this node.
	Wants int `json:"wants"`
	// Throttled is the limit for strangers, if that is slowing it now, or else 0.
	Throttled int64 `json:"throttled,omitempty"`

	BannedUntil time.Time `json:"banned_until,omitzero"`
	BanReason   string    `json:"ban_reason,omitempty"`
	LastError   string    `json:"last_error,omitempty"`
}

// Peers lists the peers that the node is connected to or has dealt with, those
// that it has exchanged most with first.
func (n *Node) Peers() []Peer {
	now := time.Now()
	known, loads := n.peers.All(now), n.provider.Loads()
	for _, id := range n.host.Network().Peers() {
		known[id] = n.peers.Status(id, now)
	}
	peers := make([]Peer, 0, len(known))
	for id, s := range known {
		p := Peer{
			ID: wire.Name(id), State: s.State, Partitioned: s.Partitioned, Breaker: s.Breaker, Score: s.Score(),
			Latency: s.Latency, Bandwidth: s.Bandwidth, Reliability: s.Reliability,
			Sent: s.Sent, Received: s.Received, Debt: s.Debt(), Wants: loads[id].Wants, Throttled: loads[id].Throttled,
			BannedUntil: s.BannedUntil, BanReason: s.BanReason, LastError: s.LastError,
		}
		n.describePeer(id, &p)
		peers = append(peers, p)
	}
	slices.SortFunc(peers, func(a, b Peer) int {
		return cmp.Or(cmp.Compare(b.Sent+b.Received, a.Sent+a.Received), strings.Compare(a.ID, b.ID))
	})
	return peers
}

// describePeer adds what the host knows. The peer table hears only of peers that
// this node fetches from.
func (n *Node) describePeer(id peer.ID, p *Peer) {
	conns := n.host.Network().ConnsToPeer(id)
	switch {
	case p.State == peerscore.Failed:
	case len(conns) > 0:
		p.State, p.Addr = peerscore.Connected, conns[0].RemoteMultiaddr().String()
	case p.State == peerscore.Init:
		p.State = peerscore.Disconnected
	}
	if address.IsURL(string(id)) {
		p.Protocol = trustless.Protocol
		return
	}
	if agent, err := n.host.Peerstore().Get(id, "AgentVersion"); err == nil {
		p.Agent, _ = agent.(string)
	}
	if best, err := n.host.Peerstore().FirstSupportedProtocol(id, protocols()...); err == nil {
		p.Protocol = string(best)
	}
}

// Unban lifts the ban on the peer that Peers lists under id.
func (n *Node) Unban(id string) error {
	now := time.Now()
	for known := range n.peers.All(now) {
		if wire.Name(known) == strings.TrimSpace(id) && n.peers.Unban(known, now) {
			return nil
		}
	}
	return fmt.Errorf("%q is not banned; `tswap peers` shows who is", id)
}
