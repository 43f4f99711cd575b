package node

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// repairers is how many blocks a repair keeps wanted.
const repairers = 32

// VerifyOptions adjusts Verify.
type VerifyOptions struct {
	// FetchOptions applies to a repair, and its Progress to all of Verify.
	FetchOptions
	// Repair fetches what is damaged or missing into the repo. It never writes to
	// a file that is held in place.
	Repair bool `json:"repair,omitempty"`
}

// Verified is what Verify found.
type Verified struct {
	// Whole is set if nothing is damaged or missing, or nothing is any longer.
	Whole bool `json:"whole"`
	// Roots counts the pins or refs that were verified, and Blocks and Bytes what
	// was hashed under them.
	Roots  int   `json:"roots"`
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// BadBlocks counts those that were damaged or missing, and RepairedBlocks those
	// of them that are now whole. What lies beneath a block that is still bad is
	// unknown, and is not counted.
	BadBlocks      int `json:"bad_blocks"`
	RepairedBlocks int `json:"repaired_blocks"`
	// WireBytes is what the repair fetched.
	WireBytes int64    `json:"wire_bytes"`
	Damage    []Damage `json:"damage"`
	// Warnings says why a repair failed, and whether Damage was cut short.
	Warnings []string `json:"warnings,omitempty"`
}

// Verify hashes every block under ref, which may also be a pin's name, or under
// all pins if ref is empty. Damage is its result, not an error.
func (n *Node) Verify(ctx context.Context, ref string, o VerifyOptions) (Verified, error) {
	if _, err := address.Peers(o.From); err != nil {
		return Verified{}, invalid("%v", err)
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Verified{}, err
	}
	defer leave()
	v := &verification{n: n, o: o, job: n.store.Begin(), result: Verified{Damage: []Damage{}}}
	defer v.job.End()
	v.o.Progress = nil
	roots, err := v.roots(ctx, ref)
	if err != nil {
		return Verified{}, err
	}
	total := n.logicalSize(ctx, v.job, roots)
	defer report(o.Progress, func() Progress {
		done := v.bytes.Load()
		return Progress{Done: done, Total: max(total, done)}
	})()
	for _, root := range roots {
		if err := v.verify(ctx, root); err != nil {
			return Verified{}, fmt.Errorf("verify %s: %w", root.CID, err)
		}
	}
	r := v.result
	r.Whole, r.Roots, r.Blocks, r.Bytes = r.BadBlocks == r.RepairedBlocks, len(roots), v.blocks.Load(), v.bytes.Load()
	return r, nil
}

// verification is one call of Verify.
type verification struct {
	n             *Node
	o             VerifyOptions
	job           *blockstore.Job
	blocks, bytes atomic.Int64
	result        Verified

	// These are of the root in hand.
	root blockstore.Pin
	seen heldWalk
	mu   sync.Mutex
	bad  map[cid.Cid]flaw
}

// flaw is what is wrong with a block.
type flaw struct {
	problem  string
	repaired bool
}

// roots returns what to verify. Content that is not pinned may be held in place.
func (v *verification) roots(ctx context.Context, text string) ([]blockstore.Pin, error) {
	if text == "" {
		return v.n.store.Pins()
	}
	ref, _, err := v.n.refOrName(ctx, text)
	if err != nil {
		return nil, err
	}
	c, err := v.n.heldTarget(ctx, ref)
	if err != nil {
		return nil, fmt.Errorf("verify %s: %w", ref, err)
	}
	pin, err := v.n.store.PinOf(ref.Root)
	if errors.Is(err, blockstore.ErrNotPinned) {
		pin.InPlace, err = true, nil
	}
	pin.CID = c
	return []blockstore.Pin{pin}, err
}

func (v *verification) verify(ctx context.Context, root blockstore.Pin) error {
	v.root, v.seen, v.bad = root, heldWalk{}, map[cid.Cid]flaw{}
	if err := v.seen.from(ctx, []cid.Cid{root.CID}, v.check); err != nil || len(v.bad) == 0 {
		return err
	}
	if v.o.Repair {
		err := v.repair(ctx)
		if errors.Is(err, ErrUnavailable) {
			v.result.Warnings, err = append(v.result.Warnings, err.Error()), nil
		}
		if err == nil {
			err = v.n.store.Sync()
		}
		if err != nil {
			return err
		}
	}
	for _, f := range v.bad {
		if v.result.BadBlocks++; f.repaired {
			v.result.RepairedBlocks++
		}
	}
	// This comes last, since a repair may bring back the names.
	v.locate(ctx)
	return context.Cause(ctx)
}

// check hashes one block, and notes it if it is bad.
func (v *verification) check(c cid.Cid) ([]dag.Link, error) {
	var buf buffers
	defer buf.free()
	block, stored, err := v.job.Verify(c, buf.alloc)
	switch cause := blockstore.Cause(err); {
	case err == nil:
	case !errors.Is(err, blockstore.ErrNotFound):
		return nil, err
	case cause == nil:
		v.note(c, "missing")
		return nil, nil
	default:
		v.note(c, cause.Error())
		return nil, nil
	}
	if !stored && !v.root.InPlace {
		v.note(c, "lost from the repo, and held only in place")
	}
	v.blocks.Add(1)
	v.bytes.Add(int64(len(block)))
	return dag.Links(c, block)
}

func (v *verification) note(c cid.Cid, problem string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.bad[c] = flaw{problem: problem}
}

// repair fetches the bad blocks, checks what they link to, and so on down.
func (v *verification) repair(ctx context.Context) error {
	f, err := v.n.begin(ctx, "repair", v.root.CID.String(), v.o.FetchOptions, keepsNothing)
	if err != nil {
		return err
	}
	for wanted := slices.Collect(maps.Keys(v.bad)); len(wanted) > 0 && err == nil; {
		beneath, fetchErr := v.refetch(f, wanted)
		wanted = nil
		// Even after a failure, what has come within reach is checked.
		err = v.seen.from(ctx, beneath, func(c cid.Cid) ([]dag.Link, error) {
			links, err := v.check(c)
			v.mu.Lock()
			defer v.mu.Unlock()
			if _, bad := v.bad[c]; bad {
				wanted = append(wanted, c)
			}
			return links, err
		})
		if err == nil {
			err = fetchErr
		}
	}
	err = f.end(err)
	v.result.WireBytes += f.Info().WireBytes
	return err
}

// refetch stores the wanted blocks, and returns what they link to.
func (v *verification) refetch(f *fetch, wanted []cid.Cid) (beneath []cid.Cid, _ error) {
	var (
		g    errgroup.Group
		left []cid.Cid
	)
	mend := func(c cid.Cid, block []byte) error {
		links, err := dag.Links(c, block)
		if err == nil {
			err = v.job.Write(c, block)
		}
		if err != nil {
			f.Stop(err)
			return err
		}
		v.n.provider.Stored(c)
		v.mu.Lock()
		defer v.mu.Unlock()
		v.bad[c] = flaw{problem: v.bad[c].problem, repaired: true}
		for _, l := range links {
			beneath = append(beneath, l.CID)
		}
		return nil
	}
	// What needs no peer goes first, since a block that no peer has ends the fetch.
	for _, c := range wanted {
		if block, _, err := v.job.Verify(c, nil); err != nil {
			left = append(left, c)
		} else if err := mend(c, block); err != nil {
			return beneath, err
		}
	}
	g.SetLimit(repairers)
	for _, c := range left {
		g.Go(func() error {
			if err := context.Cause(f.Context()); err != nil {
				return err
			}
			block, err := f.Block(c)
			if err != nil {
				return err
			}
			v.blocks.Add(1)
			v.bytes.Add(int64(len(block)))
			return mend(c, block)
		})
	}
	err := g.Wait()
	return beneath, err
}
