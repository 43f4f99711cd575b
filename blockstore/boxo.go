package blockstore

import (
	"context"
	"errors"
	"fmt"

	boxo "github.com/ipfs/boxo/blockstore"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
)

var (
	_ boxo.Blockstore           = (*Store)(nil)
	_ boxo.AllKeysChanWithErrer = (*Store)(nil)
)

// Has reports whether GetSize finds c.
func (s *Store) Has(_ context.Context, c cid.Cid) (bool, error) {
	_, err := s.size(c)
	if errors.Is(err, ErrNotFound) {
		return false, nil
	}
	return err == nil, err
}

// GetSize returns the size of c without reading it. It notices a file that is
// gone or too short; only a read notices changed bytes.
func (s *Store) GetSize(_ context.Context, c cid.Cid) (int, error) {
	n, err := s.size(c)
	if err != nil {
		return -1, err
	}
	return n, nil
}

// Get is Read in boxo's terms.
func (s *Store) Get(_ context.Context, c cid.Cid) (blocks.Block, error) {
	data, err := s.Read(c, nil)
	if err != nil {
		return nil, err
	}
	return blocks.NewBlockWithCid(data, c)
}

// Put verifies a block's hash and writes it as Job.Write does, but outside any
// job: nothing keeps it from GC.
func (s *Store) Put(_ context.Context, b blocks.Block) error {
	if err := dag.Check(b.Cid()); err != nil {
		return err
	}
	if !dag.Verify(b.Cid(), b.RawData()) {
		return fmt.Errorf("put %s: %w", b.Cid(), blocks.ErrWrongHash)
	}
	return s.write(b.Cid(), b.RawData())
}

// PutMany puts each block in turn.
func (s *Store) PutMany(ctx context.Context, bs []blocks.Block) error {
	for _, b := range bs {
		if err := ctx.Err(); err != nil {
			return err
		}
		if err := s.Put(ctx, b); err != nil {
			return err
		}
	}
	return nil
}

// DeleteBlock forgets c and its references, even if a pin or a job needs it. The
// next GC returns the space.
func (s *Store) DeleteBlock(_ context.Context, c cid.Cid) error {
	stripe := s.stripe(c)
	stripe.Lock()
	defer stripe.Unlock()
	return s.db.Commit(
		kv.Change{Key: blockKey(c, dataSuffix), Delete: true},
		kv.Change{Key: blockKey(c, refsSuffix), Delete: true},
	)
}

// AllKeysChan lists every block as a raw CIDv1, those with stale references too.
func (s *Store) AllKeysChan(ctx context.Context) (<-chan cid.Cid, error) {
	keys, _, err := s.AllKeysChanWithErr(ctx)
	return keys, err
}

// AllKeysChanWithErr also returns a function that says, once the channel is
// drained, whether the list was cut short.
func (s *Store) AllKeysChanWithErr(ctx context.Context) (<-chan cid.Cid, func() error, error) {
	keys, done := make(chan cid.Cid, 128), make(chan struct{})
	var scanErr error
	go func() {
		defer close(done)
		defer close(keys)
		scanErr = s.scanBlocks(ctx, func(key []byte, _ kv.Info, first bool) error {
			if !first {
				return nil
			}
			hash, _ := splitBlockKey(key)
			select {
			case keys <- cid.NewCidV1(cid.Raw, hash):
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	}()
	return keys, func() error { <-done; return scanErr }, nil
}
