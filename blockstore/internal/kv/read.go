package kv

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"runtime/debug"
	"sync"

	"github.com/dgraph-io/badger/v4"
)

// view runs fn on the latest state. A damaged or unreadable file can make Badger
// panic or fault; that becomes ErrCorrupt.
func (db *DB) view(fn func(*badger.Txn) error) (err error) {
	db.swapping.RLock()
	if db.badger == nil {
		db.swapping.RUnlock()
		if db.committing.TryLock() {
			_ = db.reopenIfNeeded() // a failure stays in db.down
			db.committing.Unlock()
		}
		db.swapping.RLock()
	}
	defer db.swapping.RUnlock()
	if db.badger == nil {
		return db.down
	}
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			db.faulted.Store(true)
			err = fmt.Errorf("%w: %v", ErrCorrupt, p)
		}
	}()
	txn := db.badger.NewTransactionAt(math.MaxUint64, false)
	defer txn.Discard()
	return fn(txn)
}

func get(txn *badger.Txn, key []byte) (*badger.Item, error) {
	item, err := txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, ErrNotFound
	}
	return item, err
}

// Stat describes key's value without reading or checking it.
func (db *DB) Stat(key []byte) (info Info, err error) {
	if db.queue.peek(key, func(e *entry) { info = Info{Size: len(e.sealed) - sumSize, Flag: e.flag} }) {
		return info, nil
	}
	err = db.view(func(txn *badger.Txn) error {
		item, err := get(txn, key)
		if err == nil {
			info = infoOf(item)
		}
		return err
	})
	return info, err
}

// A value up to this size is cheaper to copy twice than to look up twice.
const smallValue = 32 << 10

var scratch = sync.Pool{New: func() any { return new([smallValue]byte) }}

// Get reads key's value into alloc(n), which it calls with no lock held; a nil
// alloc allocates. It fails with ErrNotFound or ErrCorrupt.
func (db *DB) Get(key []byte, alloc func(n int) []byte) ([]byte, error) {
	if alloc == nil {
		alloc = func(n int) []byte { return make([]byte, n) }
	}
	small := scratch.Get().(*[smallValue]byte)
	defer scratch.Put(small)
	size, err := db.copyValue(key, small[:])
	if err == nil {
		return append(alloc(size)[:0], small[:size]...), nil
	}
	for errors.Is(err, io.ErrShortBuffer) {
		buf := alloc(size)[:size]
		size, err = db.copyValue(key, buf)
		if err == nil {
			return buf[:size], nil
		}
	}
	return nil, err
}

// copyValue returns the value's size, with io.ErrShortBuffer if buf is too short.
func (db *DB) copyValue(key, buf []byte) (size int, err error) {
	if db.queue.peek(key, func(e *entry) {
		size = len(e.sealed) - sumSize
		if size > len(buf) {
			err = io.ErrShortBuffer
		} else {
			copy(buf, e.sealed[:size])
		}
	}) {
		return size, err
	}
	info, err := db.read(key, len(buf), func(value []byte) []byte { return buf[:copy(buf, value)] })
	return info.Size, err
}

// Check is Get without the copy.
func (db *DB) Check(key []byte) error {
	if db.queue.peek(key, func(*entry) {}) {
		return nil
	}
	_, err := db.read(key, MaxValue, func(value []byte) []byte { return value })
	return err
}

// read passes key's committed value, unchecked, to keep, and checks what keep
// returns: the copy that the caller will use. It does not read one above limit.
func (db *DB) read(key []byte, limit int, keep func(value []byte) []byte) (info Info, err error) {
	err = db.view(func(txn *badger.Txn) error {
		item, err := get(txn, key)
		if err != nil {
			return err
		}
		info = infoOf(item)
		if info.Size > limit {
			return io.ErrShortBuffer
		}
		return item.Value(func(sealed []byte) error {
			// Badger reports a failed read as an empty value.
			if len(sealed) != info.Size+sumSize ||
				checksum(key, keep(sealed[:info.Size])) != binary.LittleEndian.Uint32(sealed[info.Size:]) {
				return ErrCorrupt
			}
			return nil
		})
	})
	return info, err
}

// scanPage is how many keys a scan reads while it keeps Badger from reopening.
const scanPage = 2048

// Scan calls fn, with no lock held, for each committed key that starts with
// prefix, in order. It is no snapshot: it sees every key that exists throughout,
// and perhaps others. fn may keep the key.
func (db *DB) Scan(ctx context.Context, prefix []byte, fn func(key []byte, info Info) error) error {
	var keys [][]byte
	var infos []Info
	for from := prefix; ; {
		if err := ctx.Err(); err != nil {
			return err
		}
		keys, infos = keys[:0], infos[:0]
		err := db.view(func(txn *badger.Txn) error {
			it := txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
			defer it.Close()
			for it.Seek(from); it.Valid() && len(keys) < scanPage; it.Next() {
				keys, infos = append(keys, it.Item().KeyCopy(nil)), append(infos, infoOf(it.Item()))
			}
			return nil
		})
		if err != nil {
			return err
		}
		for i, key := range keys {
			if err := fn(key, infos[i]); err != nil {
				return err
			}
		}
		if len(keys) < scanPage {
			return nil
		}
		from = append(bytes.Clone(keys[scanPage-1]), 0)
	}
}
