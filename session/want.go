package session

import (
	"container/heap"
	"hash/maphash"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
)

// wantState follows the draft's machine. A want that completes, or fails with
// its last session, is forgotten.
type wantState int

const (
	looking    wantState = iota // being looked for on this node
	missed                      // not here; waiting for those before it to be looked for
	pending                     // in the queue of each member that may have it
	requested                   // asked of one peer, or of more in a race
	retrying                    // pending, but refused; will be asked again
	delivering                  // verified, and with its handlers
)

type want struct {
	cid   cid.Cid
	key   string // the multihash
	hash  uint64 // of key, different on every node
	size  int
	state wantState

	interests []*interest
	asks      []*asked
	// absent lists the peers that have said, since the last retry, that they lack it.
	absent   []*remote
	attempts int

	wakeAt time.Time
	slot   int // in x.sleepers, or -1
}

// interest is one session's share in a want.
type interest struct {
	s        *Session
	urgency  scheduler.Urgency
	order    uint64
	tensor   *wire.Tensor
	base     cid.Cid
	requests []*request
	counted  bool // in the session's statistics
}

// become changes w's state, and with it its sessions' backlogs.
func (w *want) become(state wantState) {
	for _, in := range w.interests {
		in.s.backlog += state.backlog() - w.state.backlog()
	}
	w.state = state
}

func (s wantState) backlog() int {
	if s == pending {
		return 1
	}
	return 0
}

func (w *want) queued() bool { return w.state == pending || w.state == retrying }

func (w *want) interestOf(s *Session) *interest {
	for _, in := range w.interests {
		if in.s == s {
			return in
		}
	}
	return nil
}

func (x *Exchange) hash(key string) uint64 { return maphash.String(x.seed, key) }

// add registers a request. The want exists before the store is looked at, so
// that no block can slip between the two and be fetched twice.
func (x *Exchange) add(req *request) {
	s, key := req.s, dag.Multihash(req.cid)
	if s.state.over() {
		return
	}
	w := x.wants[key]
	fresh := w == nil
	if fresh {
		w = &want{cid: req.cid, key: key, hash: x.hash(key), size: req.size, slot: -1}
		x.wants[key] = w
	}
	in := w.interestOf(s)
	raised := in == nil || in.urgency.Raise(req.urgency) != in.urgency
	if in == nil {
		s.ordered++
		in = &interest{s: s, urgency: req.urgency, order: s.ordered, tensor: req.tensor, base: req.base}
		w.interests = append(w.interests, in)
		if len(s.wants) == 0 {
			s.progressed = x.now
		}
		s.wants[w] = in
		s.backlog += w.state.backlog()
		s.stats.TotalBlocks++
	}
	in.urgency = in.urgency.Raise(req.urgency)
	in.requests = append(in.requests, req)

	switch {
	case fresh && x.unlooked.Len()+len(x.looking) == 0 && req.surelyElsewhere():
		w.become(pending)
		x.enqueue(w)
	case fresh || raised && x.unlooked.Has(w):
		// Sessions take turns: each counts on from where the workers have got to.
		s.lookOrder = max(s.lookOrder, x.lookOrder) + 1
		x.unlooked.Push(w, in.urgency, s.lookOrder, x.now)
	case raised && w.queued():
		x.enqueue(w)
	case raised && w.state == requested:
		for _, a := range w.asks {
			x.hurry(a, in)
		}
	}
}

// enqueue puts a queued want before every member that may be asked for it now,
// and takes it from the others.
func (x *Exchange) enqueue(w *want) {
	for _, in := range w.interests {
		for _, m := range in.s.members {
			x.offer(m, w, in)
		}
	}
}

func (x *Exchange) offer(m *member, w *want, in *interest) {
	order, from := x.place(m, w, in)
	if from.After(x.now) {
		x.wakeBy(w, from)
	}
	if order == never || from.After(x.now) {
		m.queue.Remove(w)
	} else {
		m.queue.Push(w, in.urgency, order, x.now)
	}
}

// reoffer brings a member's queue up to date with all of its session's wants.
func (x *Exchange) reoffer(m *member) {
	for w, in := range m.s.wants {
		if w.queued() {
			x.offer(m, w, in)
		}
	}
}

func (x *Exchange) dequeue(w *want) {
	for _, in := range w.interests {
		for _, m := range in.s.members {
			m.queue.Remove(w)
		}
	}
}

// requeue puts back a want once no peer is working on it.
func (x *Exchange) requeue(w *want) {
	if w.state == requested && len(w.asks) == 0 {
		w.become(pending)
		x.enqueue(w)
	}
}

// refused records that r lacks w. It will be asked again after a backoff: it
// may be fetching the block itself, or have a disk come back.
func (x *Exchange) refused(w *want, r *remote) {
	w.absent = append(w.absent, r)
	others := false
	for _, in := range w.interests {
		for _, m := range in.s.members {
			if m.r == r {
				m.refusals++
				in.s.refusedAt = x.now
				in.s.retract(m, w)
			} else if order, _ := x.place(m, w, in); order != never && m.r.link != nil {
				others = true
			}
		}
	}
	attempt := w.attempts
	if others {
		attempt += 5 // give them a few seconds to get to it
	}
	x.wakeBy(w, x.now.Add(peerscore.Backoff(attempt, rand.Float64())))
	if x.requeue(w); w.state == pending && !others {
		w.become(retrying)
	}
}

// release ends a session's interest, and with the last one the want.
func (x *Exchange) release(w *want, in *interest) {
	delete(in.s.wants, w)
	in.s.backlog -= w.state.backlog()
	for _, m := range in.s.members {
		m.queue.Remove(w)
	}
	w.interests = slices.DeleteFunc(w.interests, func(other *interest) bool { return other == in })
	if len(w.interests) == 0 && w.state != delivering {
		x.forget(w)
	}
}

func (x *Exchange) forget(w *want) {
	x.withdraw(w)
	for _, in := range w.interests {
		delete(in.s.wants, w)
	}
	w.interests = nil
	delete(x.wants, w.key)
}

// withdraw stops all search for w.
func (x *Exchange) withdraw(w *want) {
	x.unlooked.Remove(w)
	if w.queued() {
		x.dequeue(w)
	}
	for len(w.asks) > 0 {
		a := w.asks[0]
		a.r.cancels = append(a.r.cancels, w.cid)
		x.settle(a)
	}
	if w.slot >= 0 {
		heap.Remove(&x.sleepers, w.slot)
	}
	w.become(delivering)
}

// wakeBy has w looked at again no later than t.
func (x *Exchange) wakeBy(w *want, t time.Time) {
	switch {
	case w.slot < 0:
		w.wakeAt = t
		heap.Push(&x.sleepers, w)
	case t.Before(w.wakeAt):
		w.wakeAt = t
		heap.Fix(&x.sleepers, w.slot)
	}
}

func (x *Exchange) wakeSleepers() {
	for len(x.sleepers) > 0 && !x.sleepers[0].wakeAt.After(x.now) {
		w := heap.Pop(&x.sleepers).(*want)
		switch {
		case w.queued():
			if len(w.absent) > 0 {
				w.absent = nil
				w.attempts++
			}
			w.become(pending)
			x.enqueue(w)
		case len(w.absent) > 0:
			// The peer at work on it may yet fail, and leave only those that refused.
			x.wakeBy(w, x.now.Add(time.Second))
		}
	}
}

// sleepers is a heap of wants by wakeAt.
type sleepers []*want

func (h sleepers) Len() int           { return len(h) }
func (h sleepers) Less(i, j int) bool { return h[i].wakeAt.Before(h[j].wakeAt) }

func (h sleepers) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *sleepers) Push(x any) {
	w := x.(*want)
	w.slot = len(*h)
	*h = append(*h, w)
}

func (h *sleepers) Pop() any {
	last := len(*h) - 1
	w := (*h)[last]
	(*h)[last], w.slot = nil, -1
	*h = (*h)[:last]
	return w
}
