package scheduler

import (
	"container/heap"
	"time"
)

// Queue holds keys and gives back the most urgent first. Deadline boosts take
// effect while a key waits. The zero value is an empty queue.
type Queue[K comparable] struct {
	heap  entries[K]
	index map[K]*entry[K]
	// Every cached priority is right until this instant; zero means for good.
	steadyUntil time.Time
}

type entry[K comparable] struct {
	key      K
	urgency  Urgency
	order    uint64
	priority int32 // urgency.At, cached
	slot     int
}

// Len returns the number of keys waiting.
func (q *Queue[K]) Len() int { return len(q.heap) }

// Has reports whether key is waiting.
func (q *Queue[K]) Has(key K) bool { return q.index[key] != nil }

// Push adds key, or moves it if it is waiting already. Of equally urgent keys,
// the one with the lowest order goes first.
func (q *Queue[K]) Push(key K, u Urgency, order uint64, now time.Time) {
	q.steadyUntil = earlier(q.steadyUntil, u.steadyUntil(now))
	if e := q.index[key]; e != nil {
		e.urgency, e.order, e.priority = u, order, u.At(now)
		heap.Fix(&q.heap, e.slot)
		return
	}
	if q.index == nil {
		q.index = make(map[K]*entry[K])
	}
	e := &entry[K]{key: key, urgency: u, order: order, priority: u.At(now)}
	q.index[key] = e
	heap.Push(&q.heap, e)
}

// Remove takes key out and reports whether it was waiting.
func (q *Queue[K]) Remove(key K) bool {
	e := q.index[key]
	if e == nil {
		return false
	}
	delete(q.index, key)
	heap.Remove(&q.heap, e.slot)
	return true
}

// Peek returns the most urgent key and its effective priority, and leaves it
// in the queue.
func (q *Queue[K]) Peek(now time.Time) (key K, priority int32, ok bool) {
	if len(q.heap) == 0 {
		return key, 0, false
	}
	if !q.steadyUntil.IsZero() && now.After(q.steadyUntil) {
		q.steadyUntil = time.Time{}
		for _, e := range q.heap {
			e.priority = e.urgency.At(now)
			q.steadyUntil = earlier(q.steadyUntil, e.urgency.steadyUntil(now))
		}
		heap.Init(&q.heap)
	}
	return q.heap[0].key, q.heap[0].priority, true
}

type entries[K comparable] []*entry[K]

func (h entries[K]) Len() int { return len(h) }

func (h entries[K]) Less(i, j int) bool {
	a, b := h[i], h[j]
	if a.priority != b.priority {
		return a.priority > b.priority
	}
	if c := compareDeadlines(a.urgency.Deadline, b.urgency.Deadline); c != 0 {
		return c < 0
	}
	return a.order < b.order
}

func (h entries[K]) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].slot, h[j].slot = i, j
}

func (h *entries[K]) Push(x any) {
	e := x.(*entry[K])
	e.slot = len(*h)
	*h = append(*h, e)
}

func (h *entries[K]) Pop() any {
	last := len(*h) - 1
	e := (*h)[last]
	(*h)[last] = nil
	*h = (*h)[:last]
	return e
}
