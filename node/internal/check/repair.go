package check

import (
	"cmp"
	"context"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/node/internal/fetch"
)

// repairWants is how many blocks a repair keeps wanted.
const repairWants = 32

// repair fetches the bad blocks, checks what they link to, and so on down.
func (r *rootCheck) repair(ctx context.Context) error {
	f, err := r.Fetcher.Start(ctx, address.Ref{Root: r.root.CID}, r.options.Fetch)
	if err != nil {
		return err
	}
	for len(r.unfetched) > 0 && err == nil {
		round := repairRound{rootCheck: r, fetch: f}
		wanted := r.unfetched
		r.unfetched = nil
		fetchErr := round.run(wanted)
		// Even after a failure, what has come within reach is checked.
		walkErr := r.walk.InParallel(ctx, round.beneath...)
		err = cmp.Or(walkErr, fetchErr)
	}
	err = f.Finish(err)
	r.result.WireBytes += f.Info().WireBytes
	return err
}

// repairRound mends the bad blocks that are known so far.
type repairRound struct {
	*rootCheck
	fetch *fetch.Fetch
	// beneath is what the mended blocks link to. The rootCheck's mutex guards it.
	beneath []cid.Cid
}

func (r *repairRound) run(wanted []cid.Cid) error {
	// What needs no peer goes first, since a block that no peer has ends the fetch.
	var lacking []cid.Cid
	for _, c := range wanted {
		block, _, err := r.job.Verify(c, nil)
		if err != nil {
			lacking = append(lacking, c)
			continue
		}
		if err := r.mend(c, block); err != nil {
			return err
		}
	}
	var fetchers errgroup.Group
	fetchers.SetLimit(repairWants)
	for _, c := range lacking {
		fetchers.Go(func() error { return r.refetch(c) })
	}
	return fetchers.Wait()
}

func (r *repairRound) refetch(c cid.Cid) error {
	if err := context.Cause(r.fetch.Context()); err != nil {
		return err
	}
	block, err := r.fetch.Block(c)
	if err != nil {
		return err
	}
	r.count(block)
	return r.mend(c, block)
}

// mend stores a good copy of a bad block. A failure stops the fetch.
func (r *repairRound) mend(c cid.Cid, block []byte) error {
	links, err := dag.Links(c, block)
	if err == nil {
		err = r.job.Write(c, block)
	}
	if err != nil {
		r.fetch.Stop(err)
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.bad[c] = flaw{problem: r.bad[c].problem, repaired: true}
	for _, l := range links {
		r.beneath = append(r.beneath, l.CID)
	}
	return nil
}
