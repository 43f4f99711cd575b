package session

import (
	"fmt"
	"sync/atomic"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/scheduler"
)

// run is some neighbouring leaves under one branch, or else the branch's own
// bytes if first is negative.
type run struct {
	*branch
	first, end int
}

// walk is one pass over the bytes [from, to) of a file.
type walk struct {
	*File
	from, to int64
	urgency  scheduler.Urgency
	// forget lets go of subtrees once passed, which keeps a terabyte's tree out
	// of memory.
	forget bool
	budget *budget
	visit  func(run) error
}

// descend calls visit for each run under b, in order.
func (w *walk) descend(b *branch) error {
	if err := w.await(b); err != nil {
		return err
	}
	if len(b.data) > 0 && w.from < b.offset+int64(len(b.data)) && w.to > b.offset {
		if err := w.visit(run{b, -1, 0}); err != nil {
			return err
		}
	}
	first, end := b.overlap(w.from, w.to)
	if err := w.budget.spend(w.File, b, first, end); err != nil {
		return err
	}
	for i, opened := first, first; i < end; {
		next := i
		for next < end && b.links[next].Size > 0 && isLeaf(b.links[next]) {
			next++
		}
		opened = w.openAhead(b, max(opened, next), min(end, next+siblingsAhead))
		var err error
		switch {
		case next > i:
			err = w.visit(run{b, i, next})
			i = next
		case b.links[i].Size == 0:
			i++
		default:
			err = w.descendInto(b, i)
			i++
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// openAhead starts to load the subtrees among b's links [from, to), and returns where it
// stopped.
func (w *walk) openAhead(b *branch, from, to int) int {
	for ; from < to; from++ {
		if l := b.links[from]; l.Size > 0 && !isLeaf(l) {
			w.open(b, from, w.urgency)
		}
	}
	return from
}

func (w *walk) descendInto(b *branch, i int) error {
	child := w.open(b, i, w.urgency)
	err := w.descend(child)
	if w.forget && w.from <= child.offset && b.ends[i] <= w.to {
		w.mu.Lock()
		defer w.mu.Unlock()
		delete(b.children, i)
	}
	return err
}

const (
	// A fetch may follow freeLinks links, and one more for each bytesPerLink bytes of leaves.
	freeLinks    = 1 << 17
	bytesPerLink = 64
)

// budget refuses a DAG whose few blocks expand into endless work, by allowing
// only so many links for the bytes that they turn out to hold.
type budget struct{ left atomic.Int64 }

// spend charges for b's links [first, end), and credits the bytes of the leaves among
// them.
func (g *budget) spend(f *File, b *branch, first, end int) error {
	earned := int64(first - end)
	for _, l := range b.links[first:end] {
		if isLeaf(l) {
			earned += min(l.Size, dag.MaxBlockSize) / bytesPerLink
		}
	}
	if g.left.Add(earned) < -freeLinks {
		return fmt.Errorf("%w: file %s has over %d links, with under %d bytes to each", ErrMalformed, f.cid, freeLinks, bytesPerLink)
	}
	return nil
}
