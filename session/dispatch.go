package session

import (
	"container/list"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
)

// asked is a want in flight with one peer.
type asked struct {
	r       *remote
	w       *want
	urgency scheduler.Urgency
	base    cid.Cid
	at      time.Time
	// alone is set if the peer had nothing else to do, so that the answer's time
	// is its latency.
	alone bool
	place *list.Element
}

// dispatch fills the peers' windows. Each peer is offered the most urgent want
// that it may have, and the strategy picks among those with room.
func (x *Exchange) dispatch() {
	var (
		ready      []*remote
		candidates []peerscore.Candidate
	)
	for _, r := range x.remotes {
		// Waiting for a quarter of the window to drain makes for fewer messages.
		if m, w, priority := x.head(r); m != nil && x.hasRoom(r, w, priority, r.window.size/4, maxAsks/4) {
			ready = append(ready, r)
		}
	}
	for len(ready) > 0 {
		candidates = candidates[:0]
		for _, r := range ready {
			candidates = append(candidates, peerscore.Candidate{Metrics: r.status.Metrics, Load: len(r.flight), Turn: r.turn})
		}
		i := x.cfg.Strategy.Pick(candidates)
		r := ready[i]
		if m, w, priority := x.head(r); m != nil && x.hasRoom(r, w, priority, 0, 0) {
			if x.hasRoom(r, w, r.bar, 0, 0) {
				r.bar = priority
			}
			x.request(m, w)
		} else {
			ready = slices.Delete(ready, i, i+1)
		}
	}
	for _, r := range x.remotes {
		if r.drained {
			r.drained = false
			x.race(r)
		}
	}
	for _, r := range x.remotes {
		r.flush()
	}
}

// head returns the want to ask r for next. Sessions of equal urgency take turns.
func (x *Exchange) head(r *remote) (best *member, next *want, highest int32) {
	if r.link == nil {
		return nil, nil, 0
	}
	for _, m := range r.members {
		if m.s.state != Active {
			continue
		}
		w, priority, ok := m.queue.Peek(x.now)
		if ok && (best == nil || priority > highest || priority == highest && m.turn < best.turn) {
			best, next, highest = m, w, priority
		}
	}
	return best, next, highest
}

// hasRoom reports whether r can take w with some bytes and wants to spare.
func (x *Exchange) hasRoom(r *remote, w *want, priority int32, spareBytes, spareAsks int) bool {
	switch {
	case r.link == nil || r.status.State == peerscore.Failed || r.status.Breaker == peerscore.Open:
		return false
	case r.status.Breaker == peerscore.HalfOpen:
		return len(r.flight) == 0
	case len(r.flight) < 2:
		return true
	case priority > r.bar:
		// The window may be full of less urgent wants, which the peer will put
		// behind this one.
		return r.window.bytes+w.size <= 2*r.window.size && len(r.flight) < maxUrgentAsks
	}
	return r.window.bytes+max(w.size, spareBytes) <= r.window.size &&
		len(r.flight)+spareAsks < maxAsks && x.inFlight+w.size <= maxInFlight
}

// request asks m's peer for w.
func (x *Exchange) request(m *member, w *want) {
	r, in := m.r, w.interestOf(m.s)
	if w.queued() {
		x.dequeue(w)
	}
	w.become(requested)
	a := &asked{r: r, w: w, urgency: in.urgency, base: in.base, at: x.now, alone: len(r.flight) == 0}
	if a.alone {
		r.heard, r.window.since = x.now, x.now
		r.trafficHeard = r.traffic.Load()
		r.trafficUse = r.trafficHeard
	}
	a.place = r.order.PushBack(a)
	w.asks, r.flight[w] = append(w.asks, a), a
	r.window.bytes += w.size
	x.inFlight += w.size
	x.inbox.asked.Add(1)
	r.turn, m.turn = x.nextTurn(), x.turn
	r.lately.put(w.key, m.s)
	r.wants = append(r.wants, wire.Want{CID: w.cid, Urgency: in.urgency, Base: in.base, Tensor: in.tensor})
	if m.s.swarm.fetch != nil && !m.fellow {
		m.s.swarm.fetch.Claim(w.cid)
	}
}

// hurry passes on that a want in flight has become more urgent.
func (x *Exchange) hurry(a *asked, in *interest) {
	// The peer may have sent the block already, and would then send it again. That
	// is worth risking only for a real rise.
	if raised := a.urgency.Raise(in.urgency); raised.At(x.now)-a.urgency.At(x.now) >= scheduler.Normal {
		a.urgency = raised
		a.r.wants = append(a.r.wants, wire.Want{CID: a.w.cid, Urgency: raised, Base: a.base})
	}
}

// settle takes a out of flight.
func (x *Exchange) settle(a *asked) {
	r, w := a.r, a.w
	delete(r.flight, w)
	r.order.Remove(a.place)
	r.window.bytes -= w.size
	x.inFlight -= w.size
	x.inbox.asked.Add(-1)
	w.asks = slices.DeleteFunc(w.asks, func(other *asked) bool { return other == a })
}

// answered measures the peer by its answer to a, a block of size bytes or else
// a refusal, and settles it.
func (x *Exchange) answered(a *asked, size int) {
	r, took := a.r, x.now.Sub(a.at)
	if a.alone {
		x.cfg.Peers.Latency(r.id, took, x.now)
	}
	if rate := r.window.answered(size, took, x.now); rate > 0 {
		x.cfg.Peers.Bandwidth(r.id, rate, x.now)
	}
	x.settle(a)
	r.heard, r.trafficUse = x.now, r.traffic.Load()
	if size > 0 {
		r.delivered, r.drained = x.now, len(r.flight) == 0
	}
}

func (r *remote) flush() {
	if r.link != nil && len(r.wants)+len(r.cancels) > 0 {
		r.link.Send(r.wants, r.cancels)
	}
	clear(r.wants)
	r.wants, r.cancels = r.wants[:0], r.cancels[:0]
}
