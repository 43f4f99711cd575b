package blockstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// GCResult says what GC did.
type GCResult struct {
	Blocks     int64 // removed from Badger
	Bytes      int64 // the size of those blocks
	Refs       int64 // blocks whose references were forgotten
	FreedBytes int64 // by how much the store's files shrank
}

// GC removes the blocks and references that no pin or running job needs, and
// returns their space to the file system. The store stays in use meanwhile, and
// the disk may be full.
//
// If a pinned block that may have links is missing or damaged, any other block
// might lie beneath it. GC then removes nothing, and fails with an error that
// names the pin and matches ErrNotFound.
func (s *Store) GC(ctx context.Context) (GCResult, error) {
	s.collecting.Lock()
	defer s.collecting.Unlock()
	s.jobs.setCollecting(true)
	defer s.jobs.setCollecting(false)

	before, err := s.DiskUsage()
	if err != nil {
		return GCResult{}, err
	}
	c := &collection{store: s, pinned: map[id]struct{}{}}
	c.kept.Visit = c.visitKept
	if err := c.mark(ctx); err != nil {
		return GCResult{}, err
	}
	if s.db.Tight() {
		err = c.makeRoom(ctx)
	}
	if err == nil {
		err = c.sweep(ctx)
	}
	after, usageErr := s.DiskUsage()
	c.result.FreedBytes = max(before-after, 0)
	return c.result, cmp.Or(err, usageErr)
}

// collection is one run of GC.
type collection struct {
	store  *Store
	pinned map[id]struct{} // and what is beneath the roots that jobs keep
	kept   Walk
	result GCResult
}

func (c *collection) mark(ctx context.Context) error {
	pins, err := c.store.Pins()
	if err != nil {
		return err
	}
	walk := Walk{Visit: c.visit, ForgetLeaves: true}
	for _, p := range pins {
		err := walk.From(ctx, p.CID)
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if err != nil {
			return fmt.Errorf("nothing was collected, because pin %[1]s is not whole: %[2]w; "+
				"mend it with `tswap verify --repair %[1]s`, or give it up with `tswap pin rm %[1]s`", p.CID, err)
		}
	}
	return nil
}

// visit marks a block and returns its links.
func (c *collection) visit(l Link) ([]Link, error) {
	s := c.store
	c.pinned[s.idOf(l.CID)] = struct{}{}
	if !s.mayHaveLinks(l.CID) {
		return nil, nil
	}
	data, err := s.Read(l.CID, nil)
	if errors.Is(err, ErrNotFound) && l.CID.Type() == cid.DagProtobuf && dag.TooSmallForLinks(l) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if n, err := dag.Decode(l.CID, data); err == nil {
		return n.Links, nil
	}
	links, _ := dag.Links(l.CID, data) // an intact block that is malformed links to nothing
	return links, nil
}

func (s *Store) mayHaveLinks(c cid.Cid) bool {
	codec := c.Type()
	return codec == cid.DagCBOR || codec == cid.DagJSON || codec == cid.DagProtobuf && !s.isLeaf(c)
}

func (s *Store) isLeaf(c cid.Cid) bool {
	info, err := s.db.Stat(blockKey(c, dataSuffix))
	if err != nil {
		info, err = s.db.Stat(blockKey(c, refsSuffix))
	}
	return err == nil && info.Flag == leafFlag
}

func (c *collection) idOf(key []byte) id {
	hash, _ := splitBlockKey(key)
	return id(maphash.Bytes(c.store.seed, hash))
}

// makeRoom frees enough of a full disk to record the deletions in. Jobs wait
// meanwhile, so that none comes to rely on a block whose bytes are about to go.
func (c *collection) makeRoom(ctx context.Context) error {
	js := &c.store.jobs
	js.mu.Lock()
	defer js.mu.Unlock()
	if err := c.markKept(ctx); err != nil {
		return err
	}
	return c.store.db.DropLogs(ctx, func(key []byte) bool {
		return key[0] == blockPrefix && !c.isPinned(key) && !js.holds(c.idOf(key))
	})
}

func (c *collection) isPinned(key []byte) bool {
	_, ok := c.pinned[c.idOf(key)]
	return ok
}

type candidate struct {
	key  []byte
	info kv.Info
}

// sweep deletes the garbage, as far as there is room to, and compacts.
func (c *collection) sweep(ctx context.Context) error {
	var batch []candidate
	err := c.store.scanBlocks(ctx, func(key []byte, info kv.Info, _ bool) (err error) {
		if !c.isPinned(key) {
			batch = append(batch, candidate{key, info})
		}
		if len(batch) == kv.MaxChanges {
			batch, err = batch[:0], c.remove(ctx, batch)
		}
		return err
	})
	if err == nil {
		err = c.remove(ctx, batch)
	}
	if err != nil && !errors.Is(err, ErrFull) {
		return err
	}
	return cmp.Or(c.store.db.Compact(ctx), c.store.db.SyncCommitted(), err)
}

// remove deletes those of batch that no job holds.
func (c *collection) remove(ctx context.Context, batch []candidate) error {
	s := c.store
	s.jobs.mu.Lock()
	defer s.jobs.mu.Unlock()
	if err := c.markKept(ctx); err != nil {
		return err
	}
	batch = slices.DeleteFunc(batch, func(g candidate) bool { return c.isPinned(g.key) || s.jobs.holds(c.idOf(g.key)) })
	changes := make([]kv.Change, len(batch))
	for i, g := range batch {
		changes[i] = kv.Change{Key: g.key, Delete: true}
	}
	if err := s.db.Commit(changes...); err != nil {
		return err
	}
	for _, g := range batch {
		s.db.Deleted(g.key, g.info)
		if _, suffix := splitBlockKey(g.key); suffix == dataSuffix {
			c.result.Blocks++
			c.result.Bytes += int64(g.info.Size)
		} else if !isLostLeaf(g.key, g.info) {
			c.result.Refs++
		}
	}
	return nil
}
