package kv

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"slices"
)

const (
	// A log is rewritten when more than one part in this many is garbage.
	garbageShare = 50
	// Live bytes moved before the logs that they came from are removed.
	maxMove = 1 << 30
	// The index is flattened when deletions have left this much in it, and one
	// part in indexWasteShare.
	minIndexWaste   = 1 << 20
	indexWasteShare = 16
)

// Compact returns the space of deleted values to the file system. It copies what
// is live out of logs that hold garbage, makes the copy durable, and removes the
// logs. Those with nothing live go first, so it needs no room to start. A log
// that there is no room to copy stays. Reads and writes go on meanwhile.
func (db *DB) Compact(ctx context.Context) error {
	db.compacting.Lock()
	defer db.compacting.Unlock()
	live, err := db.wastefulLogs(ctx, func([]byte) bool { return false })
	if err != nil {
		return err
	}
	logs := slices.SortedFunc(maps.Keys(live), func(a, b uint32) int {
		return cmp.Or(cmp.Compare(live[a], live[b]), cmp.Compare(a, b))
	})
	for len(logs) > 0 {
		free, err := db.free()
		if err != nil {
			return err
		}
		room := min(free-freeFloor/2, maxMove)
		if live[logs[0]] == 0 {
			room = 0
		}
		n := 0
		for ; n < len(logs) && live[logs[n]] <= room; n++ {
			room -= live[logs[n]]
		}
		if n == 0 {
			break
		}
		if err := db.retire(ctx, logs[:n], live[logs[0]] > 0); err != nil {
			return err
		}
		logs = logs[n:]
	}
	return db.flatten()
}

// DropLogs removes the logs that hold only keys that are garbage, without first deleting
// the keys, for which a full disk may have no room. They read as ErrCorrupt until
// they are deleted or set again.
func (db *DB) DropLogs(ctx context.Context, isGarbage func(key []byte) bool) error {
	db.compacting.Lock()
	defer db.compacting.Unlock()
	live, err := db.wastefulLogs(ctx, isGarbage)
	maps.DeleteFunc(live, func(_ uint32, n int64) bool { return n > 0 })
	if err != nil || len(live) == 0 {
		return err
	}
	return db.retire(ctx, slices.Collect(maps.Keys(live)), false)
}

// wastefulLogs seals the active log, and returns the live bytes of each log that
// is worth rewriting. Nothing new can point into those.
func (db *DB) wastefulLogs(ctx context.Context, isGarbage func(key []byte) bool) (map[uint32]int64, error) {
	db.committing.Lock()
	err := db.reopenIfNeeded()
	if err == nil && db.log.used > 0 {
		err = db.reopen(mode{}, nil)
	}
	active := db.log.id
	db.committing.Unlock()
	if err != nil {
		return nil, err
	}
	found, err := scanFolder(db.dir)
	if err != nil {
		return nil, err
	}
	live := map[uint32]int64{}
	err = db.Scan(ctx, nil, func(key []byte, info Info) error {
		if n, _ := cost(len(key), info.Size); !isGarbage(key) {
			live[info.Log] += n
		}
		return nil
	})
	wasteful := map[uint32]int64{}
	for id, size := range found.logs {
		crowded := size < smallLogSize && found.smallLogs > maxSmallLogs/4
		if id < active && (live[id] == 0 || crowded || size-live[id] > size/garbageShare+64<<10) {
			wasteful[id] = live[id]
		}
	}
	return wasteful, err
}

// retire removes logs, after moving their live values if they have any.
func (db *DB) retire(ctx context.Context, logs []uint32, move bool) error {
	var err error
	if move {
		// A moved value takes the place of one that is durable, so the index must
		// not reach the disk before it does.
		if err = db.switchTo(mode{ordered: true}, nil); err != nil {
			return err
		}
		if err = db.moveAll(ctx, logs); err != nil {
			logs = nil
		}
	}
	if err := errors.Join(err, db.switchTo(mode{}, logs)); err != nil {
		return err
	}
	for _, id := range logs {
		if err := os.Remove(logPath(db.dir, id) + retiredExt); ignoreMissing(err) != nil {
			return err
		}
	}
	return nil
}

func (db *DB) switchTo(m mode, retire []uint32) error {
	db.committing.Lock()
	defer db.committing.Unlock()
	return db.reopen(m, retire)
}

func (db *DB) moveAll(ctx context.Context, logs []uint32) error {
	from := map[uint32]bool{}
	for _, id := range logs {
		from[id] = true
	}
	buf := make([]byte, 0, batchBytes)
	var keys [][]byte
	var size int
	var indexBytes int64
	err := db.Scan(ctx, nil, func(key []byte, info Info) error {
		if !from[info.Log] {
			return nil
		}
		n := len(key) + info.Size + sumSize
		if size+n > batchBytes || indexBytes > batchIndexBytes {
			if err := errors.Join(ctx.Err(), db.move(buf, keys, from)); err != nil {
				return err
			}
			keys, size, indexBytes = keys[:0], 0, 0
		}
		_, index := cost(len(key), info.Size)
		keys = append(keys, key)
		size += n
		indexBytes += index
		return nil
	})
	if err != nil {
		return err
	}
	return db.move(buf, keys, from)
}

// move rewrites those of keys that still point into from, and deletes any that
// is damaged.
func (db *DB) move(buf []byte, keys [][]byte, from map[uint32]bool) error {
	db.committing.Lock()
	defer db.committing.Unlock()
	var entries []*entry
	for _, key := range keys {
		var e *entry
		info, err := db.read(key, MaxValue, func(value []byte) []byte {
			e, buf = Change{Key: key, Value: value}.seal(buf)
			return e.sealed[:len(value)]
		})
		switch {
		case err != nil && !errors.Is(err, ErrNotFound) && !errors.Is(err, ErrCorrupt):
			return err
		case !from[info.Log]:
		case err != nil:
			entries = append(entries, &entry{key: key})
		default:
			e.flag = info.Flag
			entries = append(entries, e)
		}
	}
	return db.commit(entries, true)
}

// Deleted tells Compact of a committed value that has been deleted.
func (db *DB) Deleted(key []byte, info Info) {
	_, index := cost(len(key), info.Size)
	db.indexWaste.Add(index + int64(len(key)))
}

// flatten merges the index into one level, which drops what was deleted. Writes
// wait meanwhile.
func (db *DB) flatten() error {
	db.committing.Lock()
	defer db.committing.Unlock()
	if db.indexWaste.Load() < max(minIndexWaste, db.indexSize/indexWasteShare) {
		return nil
	}
	// Flatten skips the memtable, and level 0 when that is the only level.
	for _, m := range []mode{{compactOnClose: true}, {}} {
		if err := db.reopen(m, nil); err != nil {
			return err
		}
	}
	if db.mode.tight {
		return nil
	}
	db.indexWaste.Store(0)
	return Explain(db.badger.Flatten(1))
}
