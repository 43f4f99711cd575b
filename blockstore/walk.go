package blockstore

import (
	"context"
	"runtime"
	"slices"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// Link points at a block. Its fields are CID, and what the block's parent says of it:
// Name, Tsize, and in a UnixFS file Size.
type Link = dag.Link

// Walk goes over a DAG that a store holds. It visits each block once, however many links
// lead to it, and uses no recursion, so no shape of DAG makes it slow. It remembers what it
// has visited from one call to the next. It is not safe for concurrent use.
type Walk struct {
	// Visit looks at a block, and returns those of its links that are to be followed. An
	// error ends the walk.
	Visit func(Link) ([]Link, error)
	// Leave, if not nil, is called with what Visit returned, once all of those links have
	// been visited and left. Only From calls it.
	Leave func(l Link, links []Link)
	// ForgetLeaves saves the memory of the blocks for which Visit returned no link. They
	// are then visited once for each link to them. Only From heeds it.
	ForgetLeaves bool

	seen map[cid.Cid]struct{}
}

// see remembers c, and reports whether it is new.
func (w *Walk) see(c cid.Cid) bool {
	if _, seen := w.seen[c]; seen {
		return false
	}
	if w.seen == nil {
		w.seen = map[cid.Cid]struct{}{}
	}
	w.seen[c] = struct{}{}
	return true
}

// From visits root and the blocks beneath it, depth first and in the order of their links.
func (w *Walk) From(ctx context.Context, root cid.Cid) error {
	// A frame is a block that has been visited, and whose links from next on have not.
	type frame struct {
		link  Link
		links []Link
		next  int
	}
	stack := []frame{{links: []Link{{CID: root}}}}
	for ctx.Err() == nil {
		top := &stack[len(stack)-1]
		if top.next == len(top.links) {
			if len(stack) == 1 {
				return nil
			}
			if w.Leave != nil {
				w.Leave(top.link, top.links)
			}
			stack = slices.Delete(stack, len(stack)-1, len(stack))
			continue
		}
		l := top.links[top.next]
		top.next++
		if !w.see(l.CID) {
			continue
		}
		links, err := w.Visit(l)
		if err != nil {
			return err
		}
		if len(links) == 0 && w.ForgetLeaves {
			delete(w.seen, l.CID)
		}
		stack = append(stack, frame{link: l, links: links})
	}
	return context.Cause(ctx)
}

// walkBatch is how many blocks InParallel shares out among its workers at a time.
const walkBatch = 256

// InParallel visits roots and the blocks beneath them in no particular order, calling Visit
// from several goroutines at once.
func (w *Walk) InParallel(ctx context.Context, roots ...cid.Cid) error {
	var todo []Link
	for _, root := range roots {
		if w.see(root) {
			todo = append(todo, Link{CID: root})
		}
	}
	for len(todo) > 0 && ctx.Err() == nil {
		rest := max(len(todo)-walkBatch, 0)
		found, err := w.visitAll(todo[rest:])
		if err != nil {
			return err
		}
		todo = todo[:rest]
		for _, l := range found {
			if w.see(l.CID) {
				todo = append(todo, l)
			}
		}
	}
	return context.Cause(ctx)
}

func (w *Walk) visitAll(batch []Link) ([]Link, error) {
	found := make([][]Link, len(batch))
	var workers errgroup.Group
	workers.SetLimit(runtime.GOMAXPROCS(0) + 2) // more than the cores, because they also wait for the disk
	for i, l := range batch {
		workers.Go(func() (err error) {
			found[i], err = w.Visit(l)
			return err
		})
	}
	err := workers.Wait()
	return slices.Concat(found...), err
}
