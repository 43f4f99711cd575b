package node

import (
	"context"
	"math"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/system/disk"
)

// Stats says what a repo holds.
type Stats struct {
	Pins int `json:"pins"`
	// LogicalBytes is what the pins' files would take if each were written out, so
	// what they share counts each time.
	LogicalBytes int64 `json:"logical_bytes"`
	// Blocks counts each block once, pinned or not.
	Blocks int64 `json:"blocks"`
	// StoredBytes is the size of the blocks in the repo, and InPlaceBytes of those
	// in the user's files. A block may be in both.
	StoredBytes  int64 `json:"stored_bytes"`
	InPlaceBytes int64 `json:"in_place_bytes"`
	// DiskBytes is what the repo's own files take, and FreeBytes what is left on
	// their file system.
	DiskBytes int64 `json:"disk_bytes"`
	FreeBytes int64 `json:"free_bytes"`
	// StorageLimit is as in Config.
	StorageLimit int64 `json:"storage_limit"`
}

// Stats measures the repo. It reads the whole index, but little content.
func (n *Node) Stats(ctx context.Context) (Stats, error) {
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Stats{}, err
	}
	defer leave()
	held, err := n.store.Stats()
	if err != nil {
		return Stats{}, err
	}
	pins, err := n.store.Pins()
	if err != nil {
		return Stats{}, err
	}
	free, _ := disk.Free(n.repo.Store()) // 0 on a file system that cannot say
	s := Stats{
		Pins: len(pins), Blocks: held.Blocks, StoredBytes: held.StoredBytes, InPlaceBytes: held.InPlaceBytes,
		DiskBytes: held.DiskBytes, FreeBytes: int64(min(free, math.MaxInt64)), StorageLimit: n.cfg.StorageLimit,
	}
	job := n.store.Begin()
	defer job.End()
	s.LogicalBytes = n.logicalSize(ctx, job, pins)
	return s, context.Cause(ctx)
}

// logicalSize adds up the files under the pins. What is missing counts as its
// parent says, and a DAG that is not UnixFS as its blocks do.
func (n *Node) logicalSize(ctx context.Context, job *blockstore.Job, pins []blockstore.Pin) (total int64) {
	known := map[cid.Cid]int64{}
	var sizeOf func(l dag.Link, depth int) int64
	sizeOf = func(l dag.Link, depth int) int64 {
		size, ok := known[l.CID]
		if ok || ctx.Err() != nil {
			return size
		}
		size = int64(min(l.Tsize, math.MaxInt64))
		if l.CID.Type() == cid.Raw {
			if exact, err := n.store.GetSize(ctx, l.CID); err == nil {
				size = int64(exact)
			}
			return size
		}
		switch node := heldNode(job, l.CID); {
		case node == nil && depth == 0:
			size = n.blockBytes(ctx, job, l.CID)
		case node == nil || depth > dag.MaxDepth:
		case node.Kind == dag.File:
			size = node.Size
		default:
			size = 0
			for _, entry := range node.Links {
				size = addSizes(size, sizeOf(entry, depth+1))
			}
		}
		known[l.CID] = size
		return size
	}
	for _, p := range pins {
		total = addSizes(total, sizeOf(dag.Link{CID: p.CID}, 0))
	}
	return total
}

// blockBytes adds up the blocks under root that the repo has.
func (n *Node) blockBytes(ctx context.Context, job *blockstore.Job, root cid.Cid) int64 {
	var total atomic.Int64
	_ = heldWalk{}.from(ctx, []cid.Cid{root}, func(c cid.Cid) (links []dag.Link, _ error) {
		size, _ := n.store.GetSize(ctx, c)
		total.Add(int64(max(size, 0)))
		if size > 0 && c.Type() != cid.Raw {
			block, _ := job.Read(c, nil)
			links, _ = dag.Links(c, block)
		}
		return links, nil
	})
	return total.Load()
}

// addSizes stops at the largest number, which a few blocks can claim to pass.
func addSizes(a, b int64) int64 { return min(a, math.MaxInt64-b) + b }
