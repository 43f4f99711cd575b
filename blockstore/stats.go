package blockstore

import (
	"bytes"
	"context"
	"errors"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
)

// Stats says what a store holds. A block that is both in Badger and in place
// counts once in Blocks, and in both sizes.
type Stats struct {
	Blocks       int64
	StoredBytes  int64 // of the blocks in Badger
	InPlaceBytes int64 // of the blocks that have references, stale ones included
	DiskBytes    int64 // what the store's own files take
}

// Stats reads the whole index, but no block.
func (s *Store) Stats() (Stats, error) {
	var st Stats
	err := s.scanBlocks(context.Background(), func(key []byte, info kv.Info, first bool) error {
		if first {
			st.Blocks++
		}
		if _, suffix := splitBlockKey(key); suffix == dataSuffix {
			st.StoredBytes += int64(info.Size)
			return nil
		}
		r, err := s.loadRefs(key)
		st.InPlaceBytes += int64(r.size)
		if absent(err) {
			return nil
		}
		return err
	})
	if err != nil {
		return Stats{}, err
	}
	st.DiskBytes, err = s.DiskUsage()
	return st, err
}

// DiskUsage is Stats's DiskBytes alone, which is quick to find.
func (s *Store) DiskUsage() (int64, error) { return s.db.DiskUsage() }

// scanBlocks calls fn for each block's one or two keys, with first set for the
// first of them. It leaves out writes that a full disk is holding up.
func (s *Store) scanBlocks(ctx context.Context, fn func(key []byte, info kv.Info, first bool) error) error {
	if err := s.db.Flush(); err != nil && !errors.Is(err, ErrFull) {
		return err
	}
	var last []byte
	return s.db.Scan(ctx, []byte{blockPrefix}, func(key []byte, info kv.Info) error {
		hash, _ := splitBlockKey(key)
		first := !bytes.Equal(hash, last) && !isLostLeaf(key, info)
		last = hash
		return fn(key, info, first)
	})
}
