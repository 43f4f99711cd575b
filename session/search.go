package session

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

const (
	// searchDelay puts off the first search when peers were named, so that a short fetch
	// needs none.
	searchDelay = 250 * time.Millisecond
	// A session that has had no block for stalledAfter searches again, at
	// intervals that double up to maxSearchInterval.
	stalledAfter      = time.Second
	maxSearchInterval = 16 * time.Second
	searchTimeout     = time.Minute
	// maxSearches bounds a session's routing queries. It is above one so that a slow
	// router does not keep the session from asking again.
	maxSearches = 6

	probesPerSearch = 16
	// maxProbes bounds what all sessions together have out with one peer.
	maxProbes = 64
)

// search is the state of a session's search for more peers, which runs beside its
// transfer.
type search struct {
	next     time.Time
	interval time.Duration
	rounds   int
	running  int // routing queries
	// neighbours is how many connected peers the last round could ask.
	neighbours int
}

// probe asks a connected peer whether it has a block. If so, it joins the session.
type probe struct {
	s   *Session
	cid cid.Cid
}

// searchIfDue searches once at the start, and again whenever the session has stalled.
func (x *Exchange) searchIfDue(s *Session) {
	q := &s.search
	stalled := x.now.Sub(s.progressAt) >= stalledAfter
	if x.now.Before(q.next) || q.rounds > 0 && !stalled {
		return
	}
	missing := s.missingWants()
	if len(missing) == 0 {
		return
	}
	q.interval = min(max(2*q.interval, stalledAfter), maxSearchInterval)
	q.next = x.now.Add(q.interval)
	q.rounds++
	first := slices.MinFunc(missing, s.compareMissing)

	// Only roots are announced. But when a fetch has stalled, what matters is who
	// has the block that it lacks.
	c := s.opts.Root
	if stalled {
		c = first.cid
	}
	x.dropProbes(s)
	x.probeNeighbours(s, c)
	if x.cfg.Find != nil && q.running < maxSearches {
		x.findProviders(s, s.opts.Root)
		if file := s.fileOf(first); stalled && file != s.opts.Root {
			x.findProviders(s, file)
		}
	}
}

// fileOf returns the root of the file that a want belongs to, as far as known.
func (s *Session) fileOf(w *want) cid.Cid {
	for _, req := range s.wants[w].requests {
		if req.file.Defined() {
			return req.file
		}
	}
	return w.cid
}

// findProviders starts a routing query, and adds the peers that it finds to the session.
func (x *Exchange) findProviders(s *Session, c cid.Cid) {
	s.search.running++
	x.running.Go(func() {
		ctx, cancel := context.WithTimeout(s.ctx, searchTimeout)
		defer cancel()
		x.cfg.Find(ctx, c, func(info peer.AddrInfo) {
			x.post(func() { x.addMember(s, info, foundBySearch) })
		})
		x.post(func() { s.search.running-- })
	})
}

// probeNeighbours asks some connected peers outside the session whether they have c.
func (x *Exchange) probeNeighbours(s *Session, c cid.Cid) {
	if x.cfg.Neighbours == nil {
		return
	}
	s.search.neighbours = 0
	for _, info := range x.cfg.Neighbours() {
		if r := x.byID[info.ID]; r != nil && (s.member(r) != nil || len(r.probes) >= maxProbes) {
			continue
		}
		r := x.remote(info)
		p := &probe{s, c}
		r.probes = append(r.probes, p)
		x.connect(r)
		if r.link != nil {
			r.sendProbe(p)
		}
		s.search.neighbours++
		if s.search.neighbours == probesPerSearch {
			return
		}
	}
}

func (r *remote) sendProbe(p *probe) {
	r.history.put(dag.Multihash(p.cid), p.s)
	r.wants = append(r.wants, wire.Want{CID: p.cid, Urgency: scheduler.Urgency{Priority: scheduler.High}, Probe: true})
}

// probeAnswered takes r's proof that it has a block, and reports whether it had
// been probed for it.
func (x *Exchange) probeAnswered(r *remote, key string) bool {
	var answered []*Session
	r.probes = slices.DeleteFunc(r.probes, func(p *probe) bool {
		if dag.Multihash(p.cid) != key {
			return false
		}
		answered = append(answered, p.s)
		return true
	})
	for _, s := range answered {
		x.addMember(s, peer.AddrInfo{ID: r.id}, foundBySearch)
	}
	return len(answered) > 0
}

// dropProbes cancels a session's probes, except where that would cancel a real want too.
func (x *Exchange) dropProbes(s *Session) {
	for _, r := range x.remotes {
		r.probes = slices.DeleteFunc(r.probes, func(p *probe) bool {
			if p.s == s && r.inFlight[x.wants[dag.Multihash(p.cid)]] == nil {
				r.cancels = append(r.cancels, p.cid)
			}
			return p.s == s
		})
	}
}
