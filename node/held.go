package node

import (
	"context"
	"runtime"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

// heldBatch is how many blocks a heldWalk shares out among its workers at a time.
const heldBatch = 256

// heldWalk goes over a DAG in the repo. It visits each block once, however often
// it is linked to, and needs no recursion, so no shape of DAG makes it slow.
type heldWalk map[cid.Cid]struct{}

// from visits roots and all that visit says they link to, concurrently, but for
// the blocks that the walk has seen before.
func (seen heldWalk) from(ctx context.Context, roots []cid.Cid, visit func(cid.Cid) ([]dag.Link, error)) error {
	var todo []cid.Cid
	push := func(c cid.Cid) {
		if _, ok := seen[c]; !ok {
			seen[c], todo = struct{}{}, append(todo, c)
		}
	}
	for _, c := range roots {
		push(c)
	}
	for len(todo) > 0 && ctx.Err() == nil {
		batch := todo[max(len(todo)-heldBatch, 0):]
		found := make([][]dag.Link, len(batch))
		var g errgroup.Group
		g.SetLimit(runtime.GOMAXPROCS(0) + 2)
		for i, c := range batch {
			g.Go(func() (err error) {
				found[i], err = visit(c)
				return err
			})
		}
		if err := g.Wait(); err != nil {
			return err
		}
		todo = todo[:len(todo)-len(batch)]
		for _, links := range found {
			for _, l := range links {
				push(l.CID)
			}
		}
	}
	return context.Cause(ctx)
}

// buffers lends pooled memory to one read at a time.
type buffers struct{ lent []byte }

func (b *buffers) alloc(n int) []byte {
	b.free()
	b.lent = wire.Alloc(n)
	return b.lent
}

func (b *buffers) free() {
	if b.lent != nil {
		wire.Free(b.lent)
		b.lent = nil
	}
}

// heldNode returns a block of the repo as UnixFS, or nil if it is not there or is
// something else.
func heldNode(job *blockstore.Job, c cid.Cid) *dag.Node {
	block, _, err := job.Verify(c, nil)
	if err != nil {
		return nil
	}
	n, err := dag.Decode(c, block)
	if err != nil {
		return nil
	}
	return n
}
