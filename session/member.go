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
	// maxUnnamed is how many of them may be peers that the user did not name.
	maxUnnamed = 32
)

// origin is how a session came to know a peer.
type origin int

const (
	namedByUser   origin = iota
	foundBySearch        // through routing, or a probe
	knownLeecher         // it is on the same root, by its own word or another peer's
)

// member is a peer's part in one session.
type member struct {
	s *Session
	r *remote
	// bit marks the member in the session's record of who holds what.
	bit uint64
	// named is set if the user named the peer: it stays, however it fares.
	named bool
	// leecher is set while the peer is itself fetching the root. It is then asked
	// only for what it has announced.
	leecher bool
	reached bool // it has had a link at some time
	// queue holds the session's wants that the peer may have.
	queue    scheduler.Queue[*want]
	turn     uint64 // when it was last given a want, by Exchange.turn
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

// addMember adds a peer to a session, unless it is in it or the session is full.
func (x *Exchange) addMember(s *Session, info peer.AddrInfo, how origin) {
	named := how == namedByUser
	leecher := how == knownLeecher
	if s.state.over() {
		return
	}
	if r := x.byID[info.ID]; r != nil && s.member(r) != nil {
		x.remote(info)
		return
	}
	var taken uint64
	unnamed := 0
	for _, m := range s.members {
		taken |= m.bit
		if !m.named {
			unnamed++
		}
	}
	if len(s.members) >= MaxPeers || !named && unnamed >= maxUnnamed {
		return
	}
	r := x.remote(info)
	m := &member{s: s, r: r, bit: 1 << bits.TrailingZeros64(^taken), named: named, leecher: leecher}
	s.members = append(s.members, m)
	r.members = append(r.members, m)
	if leecher {
		x.startShuffling(s)
	}
	x.refreshQueue(m)
	if named {
		x.cfg.Peers.Redial(r.id, x.now)
	}
	x.connect(r)
	if r.link != nil {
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

// removeMember takes a peer out of a session.
func (x *Exchange) removeMember(m *member) {
	is := func(other *member) bool { return other == m }
	m.s.members = slices.DeleteFunc(m.s.members, is)
	m.r.members = slices.DeleteFunc(m.r.members, is)
	m.s.forgetOffers(m)
}
