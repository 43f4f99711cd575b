package session

import (
	"errors"
	"io"

	"github.com/tensorswap/tswap/scheduler"
)

const (
	// After hopsBeforeAhead reads of small leaves that were not at hand, a reader
	// is taken to be stepping through headers that lie between tensors, as in ONNX,
	// and the next smallAhead small leaves are fetched with each.
	missesBeforeAhead = 3
	smallAhead        = 64
	smallLeaf         = 2 << 10
)

// ReadAt implements io.ReaderAt. It fetches only the leaves that it must, ahead
// of the session's bulk, and keeps them for the reads that follow.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, errors.New("read at a negative offset")
	}
	n := min(int64(len(p)), max(f.Size()-offset, 0))
	u := f.s.opts.Urgency
	u.Dependents = true
	span := Span{File: f, Offset: offset, Size: n, Urgency: u, Put: func(piece Piece) error {
		copy(p[piece.Offset-offset:], piece.Data)
		return nil
	}}
	if ahead, done := f.readRecent(&span); !done {
		get := &fetch{s: f.s, budget: new(budget), cache: true}
		if err := get.fetchSpans(append([]Span{span}, ahead...)); err != nil {
			// Handlers that are still copying must be done with p.
			f.s.waitForHandlers()
			return 0, err
		}
	}
	if n < int64(len(p)) {
		return int(n), io.EOF
	}
	return int(n), nil
}

var errNotRecent = errors.New("not among the recent leaves")

// readRecent tries to serve a span without the exchange. If it cannot, it
// returns the spans worth fetching along with it.
func (f *File) readRecent(span *Span) (ahead []Span, done bool) {
	take := span.putter(false)
	w := span.walk(new(budget), func(r run) error {
		if r.first < 0 {
			return errNotRecent
		}
		for i := r.first; i < r.end; i++ {
			l := r.links[i]
			block, ok := f.s.recent.get(l.CID)
			if !ok {
				ahead = f.smallLeavesAfter(r.branch, i, span.Urgency)
				return errNotRecent
			}
			n, err := f.decodePart(l.CID, block, l.Size)
			if err != nil {
				return err
			}
			if err := take(Piece{Offset: r.start(i), Data: n.Data}); err != nil {
				return err
			}
		}
		return nil
	})
	done = span.Size == 0 || w.descend(f.root) == nil
	return ahead, done
}

// smallLeavesAfter counts a miss of b's link i, and returns the small leaves after it if
// they are worth fetching too.
func (f *File) smallLeavesAfter(b *branch, i int, u scheduler.Urgency) (ahead []Span) {
	if b.links[i].Size > smallLeaf {
		return nil
	}
	f.mu.Lock()
	f.smallMisses++
	misses := f.smallMisses
	f.mu.Unlock()
	for i++; misses > missesBeforeAhead && i < len(b.links) && len(ahead) < smallAhead; i++ {
		if l := b.links[i]; l.Size <= smallLeaf && isLeaf(l) {
			ahead = append(ahead, Span{File: f, Offset: b.start(i), Size: l.Size, Urgency: u, Put: func(Piece) error { return nil }})
		}
	}
	return ahead
}
