package blockstore

import (
	"context"
	"errors"

	"github.com/ipfs/go-cid"
)

// Keep makes GC leave alone all that the store holds beneath root, until the job ends. It is
// for a reader, which needs the blocks that it has not come to yet. It reads nothing, and
// the DAG need not be whole.
func (j *Job) Keep(root cid.Cid) {
	j.hold(root)
	j.store.jobs.mu.RLock()
	defer j.store.jobs.mu.RUnlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.kept = append(j.kept, root)
}

// markKept marks what is beneath the roots that jobs keep, unless it has done so already. It
// needs jobs.mu held exclusively, so that no job starts to keep a root between this and a
// deletion.
func (c *collection) markKept(ctx context.Context) error {
	for _, j := range c.store.jobs.list {
		if j.ended {
			continue // only pins outlast a job, and it has held every block of those
		}
		for _, root := range j.kept {
			if err := c.kept.From(ctx, root); err != nil {
				return err
			}
		}
	}
	return nil
}

// visitKept is visit for a DAG that may lack any of its blocks.
func (c *collection) visitKept(l Link) ([]Link, error) {
	links, err := c.visit(l)
	if errors.Is(err, ErrNotFound) {
		return nil, nil
	}
	return links, err
}
