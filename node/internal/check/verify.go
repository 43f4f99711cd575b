// Package check examines what a repo holds. It hashes the blocks under a root, says in
// which files and tensors the bad ones lie, fetches them again, and adds up sizes.
package check

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/session"
)

// Checker verifies the content of one node.
type Checker struct {
	Store   *blockstore.Store
	Fetcher *fetch.Fetcher
}

// Options adjusts Verify.
type Options struct {
	// Repair fetches what is damaged or missing, with the options in Fetch.
	Repair bool
	Fetch  fetch.Options
	// Progress covers all of the call.
	Progress func(fetch.Progress)
}

// Result is what Verify found. Its fields are those of node.Verified.
type Result struct {
	Blocks, Bytes             int64
	BadBlocks, RepairedBlocks int
	WireBytes                 int64
	Damage                    []Damage
	Warnings                  []string
}

// Root returns what to verify for ref: the CID that it names, with the name and kind of
// the pin above that. Content that is not pinned may be held in place.
func (c *Checker) Root(ctx context.Context, ref address.Ref) (blockstore.Pin, error) {
	target, err := c.Fetcher.HeldTarget(ctx, ref)
	if err != nil {
		return blockstore.Pin{}, fmt.Errorf("verify %s: %w", ref, err)
	}
	pin, err := c.Store.PinOf(ref.Root)
	if errors.Is(err, blockstore.ErrNotPinned) {
		return blockstore.Pin{CID: target, InPlace: true}, nil
	}
	pin.CID = target
	return pin, err
}

// Verify hashes every block under roots. Damage is its result, not an error.
func (c *Checker) Verify(ctx context.Context, roots []blockstore.Pin, o Options) (Result, error) {
	v := &verification{Checker: c, options: o, job: c.Store.Begin()}
	defer v.job.End()
	for _, root := range roots {
		v.job.Keep(root.CID)
	}
	total := logicalSize(ctx, c.Store, v.job, roots)
	stopReports := fetch.Report(o.Progress, func() fetch.Progress {
		done := v.bytes.Load()
		return fetch.Progress{Done: done, Total: max(total, done)}
	})
	defer stopReports()
	for _, root := range roots {
		r := &rootCheck{verification: v, root: root, bad: map[cid.Cid]flaw{}}
		if err := r.run(ctx); err != nil {
			return Result{}, fmt.Errorf("verify %s: %w", root.CID, err)
		}
	}
	v.result.Blocks, v.result.Bytes = v.blocks.Load(), v.bytes.Load()
	return v.result, nil
}

// verification is one call of Verify.
type verification struct {
	*Checker
	options       Options
	job           *blockstore.Job
	blocks, bytes atomic.Int64
	result        Result
}

// rootCheck is the part of a verification that is about one root.
type rootCheck struct {
	*verification
	root blockstore.Pin
	walk blockstore.Walk

	mu  sync.Mutex
	bad map[cid.Cid]flaw
	// unfetched holds the bad blocks that a repair has yet to try.
	unfetched []cid.Cid
}

// flaw is what is wrong with a block.
type flaw struct {
	problem  string
	repaired bool
}

func (r *rootCheck) run(ctx context.Context) error {
	r.walk.Visit = r.hash
	if err := r.walk.InParallel(ctx, r.root.CID); err != nil {
		return err
	}
	if len(r.bad) == 0 {
		return nil
	}
	if r.options.Repair {
		err := r.repair(ctx)
		if errors.Is(err, session.ErrUnavailable) {
			r.result.Warnings = append(r.result.Warnings, err.Error())
		} else if err != nil {
			return err
		}
		if err := r.Store.Sync(); err != nil {
			return err
		}
	}
	r.result.BadBlocks += len(r.bad)
	for _, f := range r.bad {
		if f.repaired {
			r.result.RepairedBlocks++
		}
	}
	// This comes last, since a repair may bring back the blocks that hold the names.
	r.locate(ctx)
	return context.Cause(ctx)
}

// hash checks one block, notes it if it is bad, and returns its links.
func (r *rootCheck) hash(l blockstore.Link) ([]blockstore.Link, error) {
	var scratch wire.Scratch
	defer scratch.Free()
	block, stored, err := r.job.Verify(l.CID, scratch.Alloc)
	if errors.Is(err, blockstore.ErrNotFound) {
		problem := "missing"
		if cause := blockstore.Cause(err); cause != nil {
			problem = cause.Error()
		}
		r.noteBad(l.CID, problem)
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if !stored && !r.root.InPlace {
		r.noteBad(l.CID, "lost from the repo, and held only in place")
	}
	r.count(block)
	return dag.Links(l.CID, block)
}

func (v *verification) count(block []byte) {
	v.blocks.Add(1)
	v.bytes.Add(int64(len(block)))
}

func (r *rootCheck) noteBad(c cid.Cid, problem string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bad[c] = flaw{problem: problem}
	r.unfetched = append(r.unfetched, c)
}
