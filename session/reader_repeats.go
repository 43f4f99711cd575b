package session

import (
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// repeatsWait is how long a fetch waits to learn of its repeats before it
// starts without knowing them all.
const repeatsWait = 250 * time.Millisecond

// repeats knows which leaves occur more than once in a fetch: tied weights, runs of
// zeros, a leaf that two tensors share. A fetch into a file can read a repeat from where
// it wrote the first. A fetch into memory cannot, so it keeps just these leaves in the
// store.
type repeats struct {
	seed  maphash.Seed
	mu    sync.Mutex
	again map[uint64]bool // by hash: false if seen once, true if more often
}

// findRepeats walks the spans' links, but not their leaves, beside the fetch.
func (s *Session) findRepeats(spans []Span) *repeats {
	if s.opts.Offline || !slices.ContainsFunc(spans, func(span Span) bool { return span.Put != nil }) {
		return nil
	}
	r := &repeats{seed: maphash.MakeSeed(), again: make(map[uint64]bool)}
	done := make(chan struct{})
	go func() {
		defer close(done)
		var b budget
		for i, opened := 0, 0; i < len(spans); i++ {
			for ; opened < min(len(spans), i+spansAhead); opened++ {
				spans[opened].openAhead()
			}
			b.left.Add(linksPerSpan)
			w := spans[i].walk(&b, r.note)
			if err := w.descend(spans[i].File.root); err != nil {
				return // the fetch itself will meet the same error
			}
		}
	}()
	timer := time.NewTimer(repeatsWait)
	defer timer.Stop()
	select {
	case <-done:
	case <-timer.C:
	}
	return r
}

func (r *repeats) note(leaves run) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, l := range leaves.links[max(leaves.first, 0):leaves.end] {
		hash := r.hash(l.CID)
		_, seen := r.again[hash]
		r.again[hash] = seen
	}
	return nil
}

func (r *repeats) has(c cid.Cid) bool {
	if r == nil {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.again[r.hash(c)]
}

func (r *repeats) hash(c cid.Cid) uint64 { return maphash.String(r.seed, dag.Multihash(c)) }
