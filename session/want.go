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

// wantState follows the state machine of the TensorSwap draft. There is no final state:
// a want that completes, or whose last session ends, is forgotten.
type wantState int

const (
	looking    wantState = iota // being looked for on this node
	missed                      // not here; waiting for those before it to be looked for
	pending                     // in the queue of each member that may have it
	requested                   // asked of one peer, or of more in a race
	retrying                    // pending, but refused; will be asked again
	delivering                  // verified, and with its handlers
)

// want is a block that at least one session needs.
type want struct {
	cid   cid.Cid
	key   string // the multihash
	hash  uint64 // of key, different on every node
	size  int
	state wantState

	interests []*interest
	sent      []*sentWant // one for each peer that is working on it
	// refusedBy lists the peers that have said, since the last retry, that they lack it.
	refusedBy []*remote
	attempts  int // how often it has been retried

	recheckAt time.Time
	heapIndex int // in x.rechecks, or -1
}

// interest is one session's share in a want.
type interest struct {
	s        *Session
	urgency  scheduler.Urgency
	order    uint64 // breaks ties between the session's equally urgent wants
	tensor   *wire.Tensor
	base     cid.Cid
	requests []*request // whose handlers have yet to get the block
	counted  bool       // in the session's statistics
}

// setState changes w's state, and with it its sessions' backlogs.
func (w *want) setState(state wantState) {
	for _, in := range w.interests {
		in.s.backlog += state.backlog() - w.state.backlog()
	}
	w.state = state
}

// backlog returns what a want in this state adds to its sessions' backlogs.
func (s wantState) backlog() int {
	if s == pending {
		return 1
	}
	return 0
}

// queued reports whether w is waiting for a peer to be asked.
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
	s := req.s
	key := dag.Multihash(req.cid)
	if s.state.over() {
		return
	}
	w := x.wants[key]
	fresh := w == nil
	if fresh {
		w = &want{cid: req.cid, key: key, hash: x.hash(key), size: req.size, heapIndex: -1}
		x.wants[key] = w
	}
	in := w.interestOf(s)
	raised := in == nil || in.urgency.Raise(req.urgency) != in.urgency
	if in == nil {
		s.lastOrder++
		in = &interest{s: s, urgency: req.urgency, order: s.lastOrder, tensor: req.tensor, base: req.base}
		w.interests = append(w.interests, in)
		if len(s.wants) == 0 {
			s.progressAt = x.now
		}
		s.wants[w] = in
		s.backlog += w.state.backlog()
		s.stats.TotalBlocks++
	}
	in.urgency = in.urgency.Raise(req.urgency)
	in.requests = append(in.requests, req)

	switch {
	case fresh && x.lookupQueue.Len()+len(x.looking) == 0 && req.knownMissing():
		w.setState(pending)
		x.enqueue(w)
	case fresh || raised && x.lookupQueue.Has(w):
		// Sessions take turns at the lookup workers: each numbers its wants from the
		// workers' present position, so that a newcomer does not wait behind all of
		// another's.
		s.lookupOrder = max(s.lookupOrder, x.lookupOrder) + 1
		x.lookupQueue.Push(w, in.urgency, s.lookupOrder, x.now)
	case raised && w.queued():
		x.enqueue(w)
	case raised && w.state == requested:
		for _, a := range w.sent {
			x.raiseUrgency(a, in)
		}
	}
}

// enqueue puts a queued want in the queue of every member that may be asked for it now,
// and removes it from the others'.
func (x *Exchange) enqueue(w *want) {
	for _, in := range w.interests {
		for _, m := range in.s.members {
			x.enqueueFor(m, w, in)
		}
	}
}

// enqueueFor is enqueue for one member.
func (x *Exchange) enqueueFor(m *member, w *want, in *interest) {
	order, from := x.queuePosition(m, w, in)
	if from.After(x.now) {
		x.recheckBy(w, from)
	}
	if order == never || from.After(x.now) {
		m.queue.Remove(w)
	} else {
		m.queue.Push(w, in.urgency, order, x.now)
	}
}

// refreshQueue brings a member's queue up to date with all of its session's wants.
func (x *Exchange) refreshQueue(m *member) {
	for w, in := range m.s.wants {
		if w.queued() {
			x.enqueueFor(m, w, in)
		}
	}
}

// dequeue removes w from every member's queue.
func (x *Exchange) dequeue(w *want) {
	for _, in := range w.interests {
		for _, m := range in.s.members {
			m.queue.Remove(w)
		}
	}
}

// requeue puts back a want once no peer is working on it.
func (x *Exchange) requeue(w *want) {
	if w.state == requested && len(w.sent) == 0 {
		w.setState(pending)
		x.enqueue(w)
	}
}

// refused records that r lacks w. The peer is asked again after a backoff, since it may
// be fetching the block itself, or a disk of its may come back.
func (x *Exchange) refused(w *want, r *remote) {
	w.refusedBy = append(w.refusedBy, r)
	others := false
	for _, in := range w.interests {
		for _, m := range in.s.members {
			if m.r == r {
				m.refusals++
				in.s.refusedAt = x.now
				in.s.forgetOffer(m, w)
			} else if order, _ := x.queuePosition(m, w, in); order != never && m.r.link != nil {
				others = true
			}
		}
	}
	attempt := w.attempts
	if others {
		attempt += 5 // give them a few seconds to get to it
	}
	x.recheckBy(w, x.now.Add(peerscore.Backoff(attempt, rand.Float64())))
	x.requeue(w)
	if w.state == pending && !others {
		w.setState(retrying)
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

// forget drops a want that is complete, or that no session needs any more.
func (x *Exchange) forget(w *want) {
	x.withdraw(w)
	for _, in := range w.interests {
		delete(in.s.wants, w)
	}
	w.interests = nil
	delete(x.wants, w.key)
}

// withdraw stops looking for w: it leaves every queue, and is cancelled with every peer.
func (x *Exchange) withdraw(w *want) {
	x.lookupQueue.Remove(w)
	if w.queued() {
		x.dequeue(w)
	}
	for len(w.sent) > 0 {
		a := w.sent[0]
		a.r.cancels = append(a.r.cancels, w.cid)
		x.removeSent(a)
	}
	if w.heapIndex >= 0 {
		heap.Remove(&x.rechecks, w.heapIndex)
	}
	w.setState(delivering)
}

// recheckBy has w looked at again no later than t.
func (x *Exchange) recheckBy(w *want, t time.Time) {
	switch {
	case w.heapIndex < 0:
		w.recheckAt = t
		heap.Push(&x.rechecks, w)
	case t.Before(w.recheckAt):
		w.recheckAt = t
		heap.Fix(&x.rechecks, w.heapIndex)
	}
}

// runRechecks queues again the wants whose backoff, or wait for a leecher, is over.
func (x *Exchange) runRechecks() {
	for len(x.rechecks) > 0 && !x.rechecks[0].recheckAt.After(x.now) {
		w := heap.Pop(&x.rechecks).(*want)
		switch {
		case w.queued():
			if len(w.refusedBy) > 0 {
				w.refusedBy = nil
				w.attempts++
			}
			w.setState(pending)
			x.enqueue(w)
		case len(w.refusedBy) > 0:
			// The peer that is working on it may still fail, which would leave only
			// those that refused. So keep checking.
			x.recheckBy(w, x.now.Add(time.Second))
		}
	}
}

// recheckHeap is a heap of wants, the earliest recheckAt first.
type recheckHeap []*want

func (h recheckHeap) Len() int           { return len(h) }
func (h recheckHeap) Less(i, j int) bool { return h[i].recheckAt.Before(h[j].recheckAt) }

func (h recheckHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].heapIndex, h[j].heapIndex = i, j
}

func (h *recheckHeap) Push(x any) {
	w := x.(*want)
	w.heapIndex = len(*h)
	*h = append(*h, w)
}

func (h *recheckHeap) Pop() any {
	last := len(*h) - 1
	w := (*h)[last]
	(*h)[last] = nil
	w.heapIndex = -1
	*h = (*h)[:last]
	return w
}
