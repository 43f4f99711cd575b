package scheduler

import (
	"container/heap"
	"time"
)

// Queue holds keys and gives back the most urgent first. Deadline boosts take
// effect while a key waits. The zero value is an empty queue.
type Queue[K comparable] struct {
	// Most keys are pushed in the order in which they are to come out. Those are
	// appended to a sorted list, in constant time. Only the others go in the heap.
	first, last *entry[K]
	heap        entries[K]
	index       map[K]*entry[K]
	// Every cached priority is right until this instant. Zero means for ever.
	steadyUntil time.Time
}

type entry[K comparable] struct {
	key       K
	urgency   Urgency
	order     uint64
	priority  int32 // urgency.At, cached
	heapIndex int   // or inList
	// previous and next are its neighbours in the list.
	previous, next *entry[K]
}

// inList is the heapIndex of an entry that is in the list.
const inList = -1

func (e *entry[K]) before(other *entry[K]) bool {
	if e.priority != other.priority {
		return e.priority > other.priority
	}
	if c := compareDeadlines(e.urgency.Deadline, other.urgency.Deadline); c != 0 {
		return c < 0
	}
	return e.order < other.order
}

// Len returns the number of keys waiting.
func (q *Queue[K]) Len() int { return len(q.index) }

// Has reports whether key is waiting.
func (q *Queue[K]) Has(key K) bool { return q.index[key] != nil }

// Push adds key, or moves it if it is waiting already. Of equally urgent keys,
// the one with the lowest order goes first.
func (q *Queue[K]) Push(key K, u Urgency, order uint64, now time.Time) {
	q.steadyUntil = earlier(q.steadyUntil, u.steadyUntil(now))
	e := q.index[key]
	if e != nil {
		q.unlink(e)
	} else {
		if q.index == nil {
			q.index = make(map[K]*entry[K])
		}
		e = &entry[K]{key: key}
		q.index[key] = e
	}
	e.urgency = u
	e.order = order
	e.priority = u.At(now)
	q.insert(e)
}

func (q *Queue[K]) insert(e *entry[K]) {
	switch {
	case q.last == nil:
		q.first = e
	case e.before(q.last):
		heap.Push(&q.heap, e)
		return
	default:
		q.last.next = e
	}
	e.heapIndex = inList
	e.previous = q.last
	q.last = e
}

func (q *Queue[K]) unlink(e *entry[K]) {
	if e.heapIndex != inList {
		heap.Remove(&q.heap, e.heapIndex)
		return
	}
	if e.previous == nil {
		q.first = e.next
	} else {
		e.previous.next = e.next
	}
	if e.next == nil {
		q.last = e.previous
	} else {
		e.next.previous = e.previous
	}
	e.previous = nil
	e.next = nil
}

// Remove takes key out and reports whether it was waiting.
func (q *Queue[K]) Remove(key K) bool {
	e := q.index[key]
	if e == nil {
		return false
	}
	delete(q.index, key)
	q.unlink(e)
	return true
}

// Peek returns the most urgent key and its effective priority, and leaves it
// in the queue.
func (q *Queue[K]) Peek(now time.Time) (key K, priority int32, ok bool) {
	if len(q.index) == 0 {
		return key, 0, false
	}
	if !q.steadyUntil.IsZero() && now.After(q.steadyUntil) {
		q.refreshPriorities(now)
	}
	e := q.first
	if e == nil || len(q.heap) > 0 && q.heap[0].before(e) {
		e = q.heap[0]
	}
	return e.key, e.priority, true
}

// refreshPriorities brings every priority up to date, which may leave the keys in any order.
func (q *Queue[K]) refreshPriorities(now time.Time) {
	for e := q.first; e != nil; e = q.first {
		q.unlink(e)
		q.heap.Push(e)
	}
	q.steadyUntil = time.Time{}
	for _, e := range q.heap {
		e.priority = e.urgency.At(now)
		q.steadyUntil = earlier(q.steadyUntil, e.urgency.steadyUntil(now))
	}
	heap.Init(&q.heap)
}

type entries[K comparable] []*entry[K]

func (h entries[K]) Len() int { return len(h) }

func (h entries[K]) Less(i, j int) bool { return h[i].before(h[j]) }

func (h entries[K]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].heapIndex, h[j].heapIndex = i, j
}

func (h *entries[K]) Push(x any) {
	e := x.(*entry[K])
	e.heapIndex = len(*h)
	*h = append(*h, e)
}

func (h *entries[K]) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return e
}
