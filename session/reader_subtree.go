package session

import (
	"fmt"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// fetchSubtree handles a block, n, that was taken for a leaf but has links of its own.
// It fetches all that is under it, and gives that to take as one piece. This happens
// only in a DAG whose links understate their Tsize.
func (f *fetch) fetchSubtree(span *Span, b *branch, i int, n *dag.Node, block []byte, take func(Piece) error) error {
	link := b.links[i]
	offset := b.start(i)
	if b.depth >= dag.MaxDepth {
		return fmt.Errorf("%w: file %s is more than %d levels deep", ErrMalformed, span.File.cid, dag.MaxDepth)
	}
	if err := f.s.keep(link.CID, block); err != nil {
		return err
	}
	sub := f.s.File(Entry{Path: span.File.path, CID: link.CID, Node: n}, nil)
	sub.root.depth = b.depth + 1
	// This runs in a handler, which must not wait for other blocks.
	f.subtrees.Go(func() {
		span.File.subtreeMu.Lock()
		defer span.File.subtreeMu.Unlock()
		content := make([]byte, link.Size)
		gather := func(p Piece) error {
			copy(content[p.Offset:], p.Data)
			if p.Block == nil {
				return nil
			}
			return f.s.keep(p.CID, p.Block)
		}
		inner := &fetch{s: f.s, budget: f.budget}
		err := inner.fetchSpans([]Span{{File: sub, Size: link.Size, Urgency: span.Urgency, Put: gather}})
		if err == nil {
			f.s.unlessEnded(func() { err = take(Piece{Offset: offset, Data: content}) })
		}
		if err != nil {
			f.s.cancel(err)
		}
	})
	return nil
}
