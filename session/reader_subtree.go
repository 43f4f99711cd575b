package session

import (
	"fmt"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// detour reads a supposed leaf, n, that has links of its own, and puts it as one
// piece. Only a DAG whose links understate their weight comes this way.
func (f *fetch) detour(span *Span, b *branch, i int, n *dag.Node, block []byte, take func(Piece) error) error {
	link, offset := b.links[i], b.start(i)
	if b.depth >= dag.MaxDepth {
		return fmt.Errorf("%w: file %s is more than %d levels deep", ErrMalformed, span.File.cid, dag.MaxDepth)
	}
	if err := f.s.keep(link.CID, block); err != nil {
		return err
	}
	sub := f.s.File(Entry{Path: span.File.path, CID: link.CID, Node: n}, nil)
	sub.root.depth = b.depth + 1
	f.detours.Go(func() {
		span.File.detouring.Lock()
		defer span.File.detouring.Unlock()
		content := make([]byte, link.Size)
		gather := func(p Piece) error {
			copy(content[p.Offset:], p.Data)
			if p.Block == nil {
				return nil
			}
			return f.s.keep(p.CID, p.Block)
		}
		inner := &fetch{s: f.s, budget: f.budget}
		err := inner.all([]Span{{File: sub, Size: link.Size, Urgency: span.Urgency, Put: gather}})
		if err == nil {
			f.s.guarded(func() { err = take(Piece{Offset: offset, Data: content}) })
		}
		if err != nil {
			f.s.cancel(err)
		}
	})
	return nil
}
