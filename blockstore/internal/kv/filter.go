package kv

import (
	"context"
	"hash/maphash"
	"os"
	"sync"
	"sync/atomic"
)

const (
	// The filter takes 1 MiB, and is wrong about one absent key in 25 at a million keys.
	filterWords = 1 << 17
	// Reading a larger index through would cost a short process more than it saves.
	maxFilteredIndex = 16 << 20
)

// filter is a Bloom filter of the keys. Looking for an absent key costs Badger a
// search of its memtable, and a fetch does that three times for every block.
// docs/results.md has what this gains.
type filter struct {
	seed  maphash.Seed
	words []atomic.Uint64
	fill  sync.Once
	// whole is set once the keys from before Open are in.
	whole atomic.Bool
}

// newFilter returns nil, which knows nothing, for an index that is too large.
func newFilter(indexSize int64) *filter {
	if indexSize > maxFilteredIndex {
		return nil
	}
	f := &filter{seed: maphash.MakeSeed(), words: make([]atomic.Uint64, filterWords)}
	// A fresh page that is read before it is written faults twice, and the second fault
	// interrupts every other core.
	for i := 0; i < filterWords; i += os.Getpagesize() / 8 {
		f.words[i].Store(0)
	}
	return f
}

// place gives keys that differ only in their last byte one word, since a block's keys
// do and are asked for together.
func (f *filter) place(key []byte) (*atomic.Uint64, uint64) {
	stem := max(len(key)-1, 0)
	h := maphash.Bytes(f.seed, key[:stem])
	word := &f.words[h%filterWords]
	h ^= maphash.Bytes(f.seed, key[stem:])
	return word, 1<<(h>>58) | 1<<(h>>52&63) | 1<<(h>>46&63) | 1<<(h>>40&63)
}

// add must come before key can be read.
func (f *filter) add(key []byte) {
	if f != nil {
		word, bits := f.place(key)
		word.Or(bits)
	}
}

// Lacks reports whether key is known to be absent, and never waits. False says
// nothing. Damage to the index can hide keys from it that Get would find, so it is
// for sparing work, never for deciding that data is lost.
func (db *DB) Lacks(key []byte) bool {
	if !db.Filtered() {
		return false
	}
	word, bits := db.filter.place(key)
	return word.Load()&bits != bits
}

// Filtered reports whether Lacks knows of every key. The first call starts it learning.
func (db *DB) Filtered() bool {
	f := db.filter
	if f != nil && !f.whole.Load() {
		f.fill.Do(func() {
			go func() {
				f.whole.Store(db.Scan(context.Background(), nil, func(key []byte, _ Info) error { f.add(key); return nil }) == nil)
			}()
		})
	}
	return f != nil && f.whole.Load()
}
