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

// sentWant is a want in flight with one peer.
type sentWant struct {
	r       *remote
	w       *want
	urgency scheduler.Urgency
	base    cid.Cid
	at      time.Time
	// alone is set if the peer had nothing else to do, so that the answer's time
	// is its latency.
	alone   bool
	element *list.Element // in r.order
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
		if m, w, priority := x.nextWant(r); m != nil && x.hasRoom(r, w, priority, r.window.size/4, maxSent/4) {
			ready = append(ready, r)
		}
	}
	for len(ready) > 0 {
		candidates = candidates[:0]
		for _, r := range ready {
			candidates = append(candidates, peerscore.Candidate{Metrics: r.status.Metrics, Load: len(r.inFlight), Turn: r.turn})
		}
		i := x.cfg.Strategy.Pick(candidates)
		r := ready[i]
		if m, w, priority := x.nextWant(r); m != nil && x.hasRoom(r, w, priority, 0, 0) {
			// A want that fits only because it is urgent must not raise the priority
			// that the next urgent one has to beat.
			if x.hasRoom(r, w, r.windowPriority, 0, 0) {
				r.windowPriority = priority
			}
			x.sendWant(m, w)
		} else {
			ready = slices.Delete(ready, i, i+1)
		}
	}
	for _, r := range x.remotes {
		// A peer that has run out of work may help a slower one at once, without waiting
		// for a tick.
		if r.drained {
			r.drained = false
			x.race(r)
		}
	}
	for _, r := range x.remotes {
		r.flush()
	}
}

// nextWant returns the want to ask r for next, with its member and priority. Sessions of
// equal urgency take turns.
func (x *Exchange) nextWant(r *remote) (best *member, next *want, highest int32) {
	if r.link == nil {
		return nil, nil, 0
	}
	for _, m := range r.members {
		if m.s.state != Active {
			continue
		}
		w, priority, ok := m.queue.Peek(x.now)
		if ok && (best == nil || priority > highest || priority == highest && m.turn < best.turn) {
			best = m
			next = w
			highest = priority
		}
	}
	return best, next, highest
}

// hasRoom reports whether r can take w with some bytes and wants to spare.
func (x *Exchange) hasRoom(r *remote, w *want, priority int32, spareBytes, spareWants int) bool {
	switch {
	case r.link == nil || r.status.State == peerscore.Failed || r.status.Breaker == peerscore.Open:
		return false
	case r.status.Breaker == peerscore.HalfOpen:
		return len(r.inFlight) == 0
	case len(r.inFlight) < 2:
		return true
	case priority > r.windowPriority:
		// The window may be full of less urgent wants, which the peer will put
		// behind this one.
		return r.window.bytes+w.size <= 2*r.window.size && len(r.inFlight) < maxUrgentSent
	}
	return r.window.bytes+max(w.size, spareBytes) <= r.window.size &&
		len(r.inFlight)+spareWants < maxSent && x.inFlight+w.size <= maxInFlight
}

// sendWant asks m's peer for w.
func (x *Exchange) sendWant(m *member, w *want) {
	r := m.r
	in := w.interestOf(m.s)
	if w.queued() {
		x.dequeue(w)
	}
	w.setState(requested)
	a := &sentWant{r: r, w: w, urgency: in.urgency, base: in.base, at: x.now, alone: len(r.inFlight) == 0}
	if a.alone {
		r.heardAt = x.now
		r.window.since = x.now
		r.trafficHeard = r.traffic.Load()
		r.trafficAnswered = r.trafficHeard
	}
	a.element = r.order.PushBack(a)
	w.sent = append(w.sent, a)
	r.inFlight[w] = a
	r.window.bytes += w.size
	x.inFlight += w.size
	x.inbox.inFlight.Add(1)
	r.turn = x.nextTurn()
	m.turn = r.turn
	r.history.put(w.key, m.s)
	r.wants = append(r.wants, wire.Want{CID: w.cid, Urgency: in.urgency, Base: in.base, Tensor: in.tensor})
	if m.s.swarm.fetch != nil && !m.leecher {
		m.s.swarm.fetch.Claim(w.cid)
	}
}

// raiseUrgency tells a peer that a want in flight has become more urgent.
func (x *Exchange) raiseUrgency(a *sentWant, in *interest) {
	// The peer may have sent the block already, and would then send it again. That
	// is worth risking only for a real rise.
	if raised := a.urgency.Raise(in.urgency); raised.At(x.now)-a.urgency.At(x.now) >= scheduler.Normal {
		a.urgency = raised
		a.r.wants = append(a.r.wants, wire.Want{CID: a.w.cid, Urgency: raised, Base: a.base})
	}
}

// removeSent takes a out of flight, and frees its room in the window.
func (x *Exchange) removeSent(a *sentWant) {
	r := a.r
	w := a.w
	delete(r.inFlight, w)
	r.order.Remove(a.element)
	r.window.bytes -= w.size
	x.inFlight -= w.size
	x.inbox.inFlight.Add(-1)
	w.sent = slices.DeleteFunc(w.sent, func(other *sentWant) bool { return other == a })
}

// answered updates the peer's latency and bandwidth from its answer to a, and takes a
// out of flight. size is that of the block, or 0 for a refusal.
func (x *Exchange) answered(a *sentWant, size int) {
	r := a.r
	took := x.now.Sub(a.at)
	if a.alone {
		x.cfg.Peers.Latency(r.id, took, x.now)
	}
	if rate := r.window.answered(size, took, x.now); rate > 0 {
		x.cfg.Peers.Bandwidth(r.id, rate, x.now)
	}
	x.removeSent(a)
	r.heardAt = x.now
	r.trafficAnswered = r.traffic.Load()
	if size > 0 {
		r.deliveredAt = x.now
		r.drained = len(r.inFlight) == 0
	}
}

// flush sends the wants and cancels that have gathered.
func (r *remote) flush() {
	if r.link != nil && len(r.wants)+len(r.cancels) > 0 {
		r.link.Send(r.wants, r.cancels)
	}
	clear(r.wants)
	r.wants = r.wants[:0]
	r.cancels = r.cancels[:0]
}
