package blockstore

import (
	"context"
	"errors"
	"fmt"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
)

func metaKey(key string) []byte { return append([]byte{metaPrefix}, key...) }

// Meta returns what SetMeta stored under key, or fails with ErrNotFound.
func (s *Store) Meta(key string) ([]byte, error) {
	value, err := s.db.Get(metaKey(key), nil)
	if errors.Is(err, kv.ErrNotFound) {
		return nil, fmt.Errorf("%q is %w", key, ErrNotFound)
	} else if err != nil {
		return nil, fmt.Errorf("read %q: %w", key, err)
	}
	return value, nil
}

// SetMeta durably stores a value of the caller's own, which GC leaves alone. A
// nil value deletes the key. Keys have at most 1,023 bytes and values 4 MiB.
//
// A power cut during the call leaves the old value or the new if the new one has
// at most 1,000 bytes. A longer one may also read as ErrCorrupt.
func (s *Store) SetMeta(key string, value []byte) error {
	return s.commitDurably(kv.Change{Key: metaKey(key), Value: value, Delete: value == nil})
}

// MetaKeys returns, in order, the keys of SetMeta that start with prefix.
func (s *Store) MetaKeys(prefix string) ([]string, error) {
	var keys []string
	err := s.db.Scan(context.Background(), metaKey(prefix), func(key []byte, _ kv.Info) error {
		keys = append(keys, string(key[1:]))
		return nil
	})
	return keys, err
}
