package pipestream

// heap is a pairing heap. Inserting takes constant time; taking the least and
// lowering a key take amortised logarithmic time.
type heap[T any] struct{ least *heapNode[T] }

type heapNode[T any] struct {
	key   int
	value T
	// before is the previous sibling, or the parent of a first child.
	child, next, before *heapNode[T]
}

func (h *heap[T]) insert(key int, value T) *heapNode[T] {
	n := &heapNode[T]{key: key, value: value}
	h.least = meld(h.least, n)
	return n
}

// lower gives n, which is in the heap, a key that is no greater.
func (h *heap[T]) lower(n *heapNode[T], key int) {
	n.key = key
	if n == h.least {
		return
	}
	if n.before.child == n {
		n.before.child = n.next
	} else {
		n.before.next = n.next
	}
	if n.next != nil {
		n.next.before = n.before
	}
	n.next = nil
	n.before = nil
	h.least = meld(h.least, n)
}

// pop removes the least, by melding its children in pairs and then back to front.
func (h *heap[T]) pop() T {
	top := h.least
	var pairs *heapNode[T] // a stack, linked by next
	for a := top.child; a != nil; {
		b := a.next
		var rest *heapNode[T]
		a.next = nil
		a.before = nil
		if b != nil {
			rest = b.next
			b.next = nil
			b.before = nil
		}
		pair := meld(a, b)
		pair.next = pairs
		pairs = pair
		a = rest
	}
	h.least = nil
	top.child = nil
	for pairs != nil {
		pair := pairs
		pairs = pair.next
		pair.next = nil
		h.least = meld(h.least, pair)
	}
	return top.value
}

func meld[T any](a, b *heapNode[T]) *heapNode[T] {
	switch {
	case a == nil:
		return b
	case b == nil:
		return a
	case b.key < a.key:
		a, b = b, a
	}
	b.next = a.child
	b.before = a
	if a.child != nil {
		a.child.before = b
	}
	a.child = b
	return a
}
