package check

import (
	"context"
	"math"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// LogicalSize adds up the files under pins, as if each were written out. What is missing
// counts as its parent says, and a DAG that is not UnixFS as its blocks do.
func (c *Checker) LogicalSize(ctx context.Context, pins []blockstore.Pin) int64 {
	job := c.Store.Begin()
	defer job.End()
	return logicalSize(ctx, c.Store, job, pins)
}

func logicalSize(ctx context.Context, store *blockstore.Store, job *blockstore.Job, pins []blockstore.Pin) (total int64) {
	sizes := map[cid.Cid]int64{} // of the files and folders that could be read
	sizeOf := func(l dag.Link) int64 {
		if l.CID.Type() == cid.Raw {
			if size, err := store.GetSize(ctx, l.CID); err == nil {
				return int64(size)
			}
		}
		if size, known := sizes[l.CID]; known {
			return size
		}
		return int64(min(l.Tsize, math.MaxInt64))
	}
	walk := blockstore.Walk{
		ForgetLeaves: true,
		Visit: func(l dag.Link) ([]dag.Link, error) {
			if _, known := sizes[l.CID]; known || l.CID.Type() == cid.Raw {
				return nil, nil
			}
			node := heldNode(job, l.CID)
			if node == nil {
				return nil, nil
			}
			if node.Kind == dag.File {
				sizes[l.CID] = node.Size
				return nil, nil
			}
			sizes[l.CID] = 0
			return node.Links, nil
		},
		Leave: func(folder dag.Link, entries []dag.Link) {
			for _, entry := range entries {
				sizes[folder.CID] = addSizes(sizes[folder.CID], sizeOf(entry))
			}
		},
	}
	for _, p := range pins {
		_ = walk.From(ctx, p.CID) // it fails only if ctx ends, which the caller sees
		if _, unixfs := sizes[p.CID]; unixfs || p.CID.Type() == cid.Raw {
			total = addSizes(total, sizeOf(dag.Link{CID: p.CID}))
		} else {
			total = addSizes(total, blockBytes(ctx, store, job, p.CID))
		}
	}
	return total
}

// blockBytes adds up the blocks under root that the repo has.
func blockBytes(ctx context.Context, store *blockstore.Store, job *blockstore.Job, root cid.Cid) int64 {
	var total atomic.Int64
	walk := blockstore.Walk{Visit: func(l dag.Link) (links []dag.Link, _ error) {
		size, _ := store.GetSize(ctx, l.CID)
		total.Add(int64(max(size, 0)))
		if size > 0 && l.CID.Type() != cid.Raw {
			block, _ := job.Read(l.CID, nil)
			links, _ = dag.Links(l.CID, block)
		}
		return links, nil
	}}
	_ = walk.InParallel(ctx, root)
	return total.Load()
}

// addSizes stops at the largest number, which a few blocks can claim to pass.
func addSizes(a, b int64) int64 { return min(a, math.MaxInt64-b) + b }
