package session

import (
	"math/bits"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

const (
	// MaxPeers is how many peers one session can draw on.
	MaxPeers = 64
	// maxMet is how many of them may be peers that the user did not name.
	maxMet = 32
)

// member is a peer's part in one session.
type member struct {
	s *Session
	r *remote
	// bit marks the member in the session's record of who holds what.
	bit uint64
	// named is set if the user named the peer: it stays, however it fares.
	named bool
	// fellow is set while the peer is itself fetching the root. It is then asked
	// only for what it has announced.
	fellow  bool
	reached bool
	// queue holds the session's wants that the peer may have.
	queue    scheduler.Queue[*want]
	turn     uint64
	refusals int
}

func (s *Session) member(r *remote) *member {
	for _, m := range s.members {
		if m.r == r {
			return m
		}
	}
	return nil
}

// enlist adds a peer to a session, unless it is in it or the session is full.
func (x *Exchange) enlist(s *Session, info peer.AddrInfo, named, fellow bool) {
	if s.state.over() {
		return
	}
	if r := x.byID[info.ID]; r != nil && s.member(r) != nil {
		x.remote(info)
		return
	}
	var taken uint64
	met := 0
	for _, m := range s.members {
		if taken |= m.bit; !m.named {
			met++
		}
	}
	if len(s.members) >= MaxPeers || !named && met >= maxMet {
		return
	}
	r := x.remote(info)
	m := &member{s: s, r: r, bit: 1 << bits.TrailingZeros64(^taken), named: named, fellow: fellow}
	s.members, r.members = append(s.members, m), append(r.members, m)
	if fellow {
		x.spread(s)
	}
	x.reoffer(m)
	if named {
		x.cfg.Peers.Redial(r.id, x.now)
	}
	if x.connect(r); r.link != nil {
		x.linked(m)
	}
}

// linked is called when a member first has a link, and on each new one.
func (x *Exchange) linked(m *member) {
	m.reached = true
	if link, ok := m.r.link.(wire.SwarmLink); ok && m.s.swarm.fetch != nil {
		link.Join(m.s.opts.Root, true)
	}
}

// dismiss takes a peer out of a session.
func (x *Exchange) dismiss(m *member) {
	is := func(other *member) bool { return other == m }
	m.s.members, m.r.members = slices.DeleteFunc(m.s.members, is), slices.DeleteFunc(m.r.members, is)
	m.s.forgetOffers(m)
}
