package node

import (
	"fmt"
	"strings"
	"time"

	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/node/internal/peering"
	"github.com/tensorswap/tswap/peerscore"
)

// ID returns the node's peer ID, which lasts as long as its repo.
func (n *Node) ID() string { return n.net.Host.ID().String() }

// Network returns the network that the node is on.
func (n *Node) Network() Network { return n.cfg.Network }

// Exposed reports whether anyone who learns a CID may fetch it from this node:
// it is on the public network, with neither a swarm key nor an allow-list.
func (n *Node) Exposed() bool { return n.cfg.Network == Public && !n.Restricted() }

// Restricted reports whether a swarm key or an allow-list says who may fetch.
func (n *Node) Restricted() bool { return n.net.Host.Closed() }

// Addrs returns all the addresses at which the node can be reached, each ending
// in /p2p/ID, the best first.
func (n *Node) Addrs() []string { return convert(n.net.Host.FullAddrs(), ma.Multiaddr.String) }

// ShareAddrs returns the few addresses to give to another machine. If they may
// not work from there, caveat says why.
func (n *Node) ShareAddrs() (addrs []string, caveat string) {
	best, caveat := n.net.ShareAddrs()
	return convert(best, ma.Multiaddr.String), caveat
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
	return convert(n.net.Peers(), peerOf)
}

func peerOf(p peering.Peer) Peer {
	s := p.Status
	return Peer{
		ID: p.ID, Addr: p.Addr, Agent: p.Agent, Protocol: p.Protocol,
		State: s.State, Partitioned: s.Partitioned, Breaker: s.Breaker, Score: s.Score(),
		Latency: s.Latency, Bandwidth: s.Bandwidth, Reliability: s.Reliability,
		Sent: s.Sent, Received: s.Received, Debt: s.Debt(), Wants: p.Load.Wants, Throttled: p.Load.Throttled,
		BannedUntil: s.BannedUntil, BanReason: s.BanReason, LastError: s.LastError,
	}
}

// Unban lifts the ban on the peer that Peers lists under id.
func (n *Node) Unban(id string) error {
	wasBanned := n.net.Unban(strings.TrimSpace(id))
	if !wasBanned {
		return fmt.Errorf("%q is not banned; `tswap peers` shows who is", id)
	}
	return nil
}
