package provider

import (
	"container/list"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

const (
	// maxDescribed bounds one peer's tensor descriptions, counted in chunks. A
	// description only steers the order, so the oldest is simply forgotten.
	maxDescribed = 64 << 10
	// nameCost is what an ID or a dependency counts for.
	nameCost = 8
)

// tensors is what a requester has said of the tensors behind its wants.
type tensors struct {
	byID    map[string]*tensor
	byChunk map[cid.Cid]*tensor
	age     list.List // of *tensor, oldest first
	graph   scheduler.Graph
	size    int
}

type tensor struct {
	id      string
	urgency scheduler.Urgency
	after   int // how many dependencies it has
	chunks  []cid.Cid
	ready   scheduler.Queue[*want] // its own wants, in order of arrival
	age     *list.Element
}

func (t *tensor) cost() int { return len(t.chunks) + nameCost*(1+t.after) }

func (q *queue) Describe(d *wire.Tensor) error {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	if q.closed {
		return nil
	}
	ts := &q.tensors
	before := ts.size
	t, err := ts.describe(d)
	for ts.age.Len() > 0 && q.account.described+ts.size-before > maxDescribed {
		ts.forget(ts.age.Front().Value.(*tensor))
	}
	q.account.described += ts.size - before
	if err != nil {
		return err
	}
	// The tensor's urgency may be new, and those it names now have a dependent.
	q.requeue(t)
	for _, id := range d.After {
		if dependency := ts.byID[id]; dependency != nil {
			q.requeue(dependency)
		}
	}
	return nil
}

// requeue recomputes the urgency of t's ready wants.
func (q *queue) requeue(t *tensor) {
	for _, c := range t.chunks {
		if q.ready.Has(c) {
			q.enqueue(q.wants[c])
		}
	}
}

func (ts *tensors) describe(d *wire.Tensor) (*tensor, error) {
	if err := ts.graph.Set(d.ID, d.After); err != nil {
		return nil, err
	}
	if ts.byID == nil {
		ts.byID = make(map[string]*tensor)
		ts.byChunk = make(map[cid.Cid]*tensor)
	}
	t := ts.byID[d.ID]
	if t == nil {
		t = &tensor{id: d.ID}
		t.age = ts.age.PushBack(t)
		ts.byID[d.ID] = t
	} else {
		ts.size -= t.cost()
		ts.age.MoveToBack(t.age)
	}
	t.urgency = d.Urgency
	t.after = len(d.After)
	for _, c := range d.Chunks {
		if !c.Received && ts.byChunk[c.CID] != t {
			ts.byChunk[c.CID] = t
			t.chunks = append(t.chunks, c.CID)
		}
	}
	ts.size += t.cost()
	return t, nil
}

func (ts *tensors) forget(t *tensor) {
	for _, c := range t.chunks {
		if ts.byChunk[c] == t {
			delete(ts.byChunk, c)
		}
	}
	delete(ts.byID, t.id)
	ts.graph.Delete(t.id)
	ts.age.Remove(t.age)
	ts.size -= t.cost()
}

// attach files a ready want under its tensor, if it has one, and returns the
// urgency with which to serve it.
func (ts *tensors) attach(w *want) scheduler.Urgency {
	ts.detach(w)
	w.tensor = ts.byChunk[w.CID]
	if w.tensor == nil {
		return w.Urgency
	}
	w.tensor.ready.Push(w, scheduler.Urgency{}, w.arrival, time.Time{})
	u := w.Urgency.Raise(w.tensor.urgency)
	u.Dependents = ts.graph.HasDependents(w.tensor.id)
	return u
}

func (ts *tensors) detach(w *want) {
	if w.tensor != nil {
		w.tensor.ready.Remove(w)
		w.tensor = nil
	}
}

// firstNeeded returns w or, if w's tensor depends on one that has wants ready, one of
// those. So a dependency inherits the urgency of what needs it.
func (ts *tensors) firstNeeded(w *want) *want {
	if w.tensor == nil {
		return w
	}
	id, ok := ts.graph.Blocker(w.tensor.id, func(id string) bool {
		t := ts.byID[id]
		return t != nil && t.ready.Len() > 0
	})
	if ok {
		w, _, _ = ts.byID[id].ready.Peek(time.Time{})
	}
	return w
}
