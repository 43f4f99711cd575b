package session

import (
	"math"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
)

// When several nodes fetch one root, the seeder's uplink is what is scarce.
// Each node therefore asks seeders for blocks in an order of its own, announces
// each such want as a claim, and leaves what a fellow holds or has claimed for
// that fellow to pass on. It goes back to a seeder for such a block only after
// a wait, and only when the seeder has nothing fresh to send.
const (
	// stripe is how many wants are shuffled together. Beyond it, order is kept.
	stripe = 1024
	// minPatience is the shortest wait for a fellow.
	minPatience = time.Second
	// maxOffers bounds the blocks that a session remembers others to hold.
	maxOffers = 1 << 21

	never      = math.MaxUint64
	afterFresh = 1 << 62
)

// swarm is a session's view of those that fetch its root too.
type swarm struct {
	// fetch is nil if the session keeps no blocks, and so has none to trade.
	fetch    *provider.Fetch
	shuffled bool
	offers   map[uint64]offer // by want.hash
}

// offer is a block that fellows hold, or that one has claimed.
type offer struct {
	holders uint64 // members' bits
	since   time.Duration
}

// place returns where w belongs in m's queue, or never, and from when.
func (x *Exchange) place(m *member, w *want, in *interest) (order uint64, from time.Time) {
	s := m.s
	o, offered := s.swarm.offers[w.hash]
	switch {
	case slices.Contains(w.absent, m.r), m.fellow && o.holders&m.bit == 0:
		return never, from
	case o.holders&m.bit != 0 || !s.swarm.shuffled:
		return in.order, from
	}
	order = in.order/stripe*stripe + w.hash%stripe
	if offered {
		// A fellow's claim waits at the seeder about as long as our own wants do.
		return order + afterFresh, s.stats.Started.Add(o.since + max(minPatience, 3*m.r.window.typical))
	}
	return order, from
}

// spread starts to shuffle a session's wants.
func (x *Exchange) spread(s *Session) {
	if !s.swarm.shuffled {
		s.swarm.shuffled = true
		for _, m := range s.members {
			x.reoffer(m)
		}
	}
}

// joinSwarm starts to trade the session's blocks. It returns the peers that are
// already known to be fetching its root.
func (x *Exchange) joinSwarm(s *Session) []peer.ID {
	fetch, fellows := x.cfg.Provider.Fetching(s.opts.Root, func(id peer.ID) {
		x.post(func() { x.meet(s, id) })
	})
	s.swarm.fetch, s.swarm.offers = fetch, make(map[uint64]offer)
	return fellows
}

// meet adds a fellow that is connected to this node.
func (x *Exchange) meet(s *Session, id peer.ID) { x.enlist(s, peer.AddrInfo{ID: id}, false, true) }

func (x *Exchange) leaveSwarm(s *Session) {
	if s.swarm.fetch == nil {
		return
	}
	s.swarm.fetch.End()
	for _, m := range s.members {
		link, ok := m.r.link.(wire.SwarmLink)
		shared := slices.ContainsFunc(m.r.members, func(other *member) bool {
			return other != m && other.s.swarm.fetch != nil && other.s.opts.Root == s.opts.Root
		})
		switch {
		case !ok || shared:
		case s.state == Completed:
			link.Join(s.opts.Root, false)
		default:
			link.Leave(s.opts.Root)
		}
	}
	s.swarm = swarm{}
}

func (x *Exchange) news(r *remote, n wire.News) {
	for _, m := range r.members {
		s := m.s
		if s.swarm.fetch == nil || s.opts.Root != n.Root {
			continue
		}
		if n.Fetching != nil && *n.Fetching != m.fellow {
			if m.fellow = *n.Fetching; m.fellow {
				x.spread(s)
			}
			x.reoffer(m)
		}
		for _, info := range n.Peers {
			if len(info.Addrs) > 0 {
				x.enlist(s, info, false, true)
			}
		}
		x.offered(s, n.Claimed, 0)
		x.offered(s, n.Have, m.bit)
	}
}

func (x *Exchange) offered(s *Session, blocks []cid.Cid, holder uint64) {
	for _, c := range blocks {
		key := dag.Multihash(c)
		hash := x.hash(key)
		o, known := s.swarm.offers[hash]
		if !known && len(s.swarm.offers) >= maxOffers {
			continue
		}
		if !known {
			o.since = x.now.Sub(s.stats.Started)
		}
		o.holders |= holder
		s.swarm.offers[hash] = o
		if w := x.wants[key]; w != nil && w.queued() && (!known || holder != 0) {
			x.enqueue(w)
		}
	}
}

// retract forgets that m holds w.
func (s *Session) retract(m *member, w *want) {
	if o, ok := s.swarm.offers[w.hash]; ok {
		o.holders &^= m.bit
		s.swarm.offers[w.hash] = o
	}
}

// forgetOffers forgets all that m holds. It announces that again on a new link.
func (s *Session) forgetOffers(m *member) {
	for hash, o := range s.swarm.offers {
		if o.holders&m.bit != 0 {
			o.holders &^= m.bit
			s.swarm.offers[hash] = o
		}
	}
}
