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

// When several nodes fetch one root, the seeder's uplink is the bottleneck. A peer that
// is still fetching the root is a leecher. Each leecher asks seeders for blocks in a
// random order of its own, and announces each such want as a claim. A block that another
// leecher holds or has claimed is left for that one to pass on. A seeder is asked for it
// only after a wait, and only when it has no unclaimed block to send.
const (
	// stripe is how many wants are shuffled together. Beyond it, order is kept.
	stripe = 1024
	// minLeecherWait is the shortest wait for a leecher to pass a block on.
	minLeecherWait = time.Second
	// maxOffers bounds the blocks that a session remembers others to hold.
	maxOffers = 1 << 21

	// never is the order of a want that a member is not to be asked for.
	never = math.MaxUint64
	// afterUnclaimed, added to an order, puts a want behind all that nobody has claimed.
	afterUnclaimed = 1 << 62
)

// swarm is a session's view of those that fetch its root too.
type swarm struct {
	// fetch is nil if the session keeps no blocks, and so has none to trade.
	fetch    *provider.Fetch
	shuffled bool
	offers   map[uint64]offer // by want.hash
}

// offer is a block that leechers hold, or that one has claimed.
type offer struct {
	holders uint64        // members' bits
	since   time.Duration // when it was first announced, from the session's start
}

// queuePosition returns w's order in m's queue, or never, and the time from which m may
// be asked for it.
func (x *Exchange) queuePosition(m *member, w *want, in *interest) (order uint64, from time.Time) {
	s := m.s
	o, offered := s.swarm.offers[w.hash]
	switch {
	case slices.Contains(w.refusedBy, m.r), m.leecher && o.holders&m.bit == 0:
		return never, from
	case o.holders&m.bit != 0 || !s.swarm.shuffled:
		return in.order, from
	}
	order = in.order/stripe*stripe + w.hash%stripe
	if offered {
		// A leecher's claim waits at the seeder about as long as our own wants do.
		return order + afterUnclaimed, s.stats.Started.Add(o.since + max(minLeecherWait, 3*m.r.window.avgLatency))
	}
	return order, from
}

// startShuffling starts to shuffle a session's wants.
func (x *Exchange) startShuffling(s *Session) {
	if !s.swarm.shuffled {
		s.swarm.shuffled = true
		for _, m := range s.members {
			x.refreshQueue(m)
		}
	}
}

// joinSwarm starts to trade the session's blocks. It returns the peers that are
// already known to be fetching its root.
func (x *Exchange) joinSwarm(s *Session) []peer.ID {
	fetch, leechers := x.cfg.Provider.Fetching(s.opts.Root, func(id peer.ID) {
		x.post(func() { x.addLeecher(s, id) })
	})
	s.swarm.fetch = fetch
	s.swarm.offers = make(map[uint64]offer)
	return leechers
}

// addLeecher adds a leecher that is connected to this node.
func (x *Exchange) addLeecher(s *Session, id peer.ID) {
	x.addMember(s, peer.AddrInfo{ID: id}, knownLeecher)
}

// leaveSwarm tells the members that this node now has the root, or has given up on it,
// unless another session is still fetching it from them.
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

// takeNews applies what a peer has announced to the sessions on that root.
func (x *Exchange) takeNews(r *remote, n wire.News) {
	for _, m := range r.members {
		s := m.s
		if s.swarm.fetch == nil || s.opts.Root != n.Root {
			continue
		}
		if n.Fetching != nil && *n.Fetching != m.leecher {
			m.leecher = *n.Fetching
			if m.leecher {
				x.startShuffling(s)
			}
			x.refreshQueue(m)
		}
		for _, info := range n.Peers {
			if len(info.Addrs) > 0 {
				x.addMember(s, info, knownLeecher)
			}
		}
		x.recordOffers(s, n.Claimed, 0)
		x.recordOffers(s, n.Have, m.bit)
	}
}

// recordOffers notes blocks as held by the member with that bit or, if holder is 0, as
// claimed.
func (x *Exchange) recordOffers(s *Session, blocks []cid.Cid, holder uint64) {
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

// forgetOffer forgets that m holds w.
func (s *Session) forgetOffer(m *member, w *want) {
	if o, ok := s.swarm.offers[w.hash]; ok {
		o.holders &^= m.bit
		s.swarm.offers[w.hash] = o
	}
}

// forgetOffers forgets all that m holds. The peer announces it again on a new link.
func (s *Session) forgetOffers(m *member) {
	for hash, o := range s.swarm.offers {
		if o.holders&m.bit != 0 {
			o.holders &^= m.bit
			s.swarm.offers[hash] = o
		}
	}
}
