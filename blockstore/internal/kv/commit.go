package kv

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"runtime"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// MaxChanges is how many small changes always fit in one Commit.
const MaxChanges = 1024

// Commit applies a few changes at once, ahead of the queue, and drops what is
// queued for their keys. It may use the last of the disk, so deletions go this
// way. The changes are durable after Sync or SyncCommitted.
func (db *DB) Commit(changes ...Change) error {
	entries := make([]*entry, len(changes))
	for i, c := range changes {
		if err := c.check(); err != nil {
			return err
		}
		db.filter.add(c.Key)
		entries[i], _ = c.seal(make([]byte, 0, len(c.Key)+len(c.Value)+sumSize))
	}
	db.committing.Lock()
	defer db.committing.Unlock()
	var overtaken []*entry
	for _, e := range entries {
		db.queue.peek(e.key, func(pending *entry) { overtaken = append(overtaken, pending) })
	}
	if err := db.commit(entries, true); err != nil {
		return err
	}
	db.queue.cancel(overtaken)
	return nil
}

// commit writes entries as one transaction. Only an urgent one may spend the
// ballast. The caller holds committing.
func (db *DB) commit(entries []*entry, urgent bool) error {
	if len(entries) == 0 {
		return nil
	}
	if db.failed != nil {
		return db.failed
	}
	if err := db.reopenIfNeeded(); err != nil {
		return err
	}
	logBytes, walBytes := int64(0), int64(4*entryOverhead) // the boundary keys and the transaction's end mark
	for _, e := range entries {
		l, w := cost(len(e.key), len(e.sealed)-sumSize)
		logBytes += l
		walBytes += w
	}
	if err := db.makeRoom(logBytes, walBytes, urgent); err != nil {
		return err
	}
	if err := db.fault("write"); err != nil {
		return err
	}
	txn := db.badger.NewTransactionAt(math.MaxUint64, true)
	defer txn.Discard()
	if db.wal.used == 0 {
		entries = slices.Concat(entries, boundaryKeys)
	}
	for _, e := range entries {
		if err := db.stage(txn, e); err != nil {
			return err
		}
	}
	db.version++
	db.dirty = true
	err := txn.CommitAt(db.version, nil)
	if err == nil {
		db.badger.SetDiscardTs(db.version)
		err = db.advance(logBytes, walBytes)
	}
	db.tailsUnsure = err != nil
	if err != nil {
		return fmt.Errorf("write to %s: %w", db.dir, Explain(err))
	}
	db.keepBallast()
	return nil
}

// Badger merges only tables whose keys overlap, so the few keys of a short run
// would stay in a table of their own for good. Deleting the first and the last
// possible key makes every run's table overlap the others.
var boundaryKeys = []*entry{{key: []byte{0}}, {key: []byte{0xff}}}

func (db *DB) stage(txn *badger.Txn, e *entry) error {
	if e.cancelled {
		return nil
	}
	if e.sealed == nil {
		return txn.Delete(e.key)
	}
	be := &badger.Entry{Key: e.key, Value: e.sealed, UserMeta: e.flag}
	if size := len(e.sealed) - sumSize; isLogged(size) {
		be.ExpiresAt = tag(db.log.id, size)
	}
	return txn.SetEntry(be)
}

// reopenIfNeeded opens Badger again after a commit or a reopening that failed.
func (db *DB) reopenIfNeeded() error {
	if db.badger != nil && !db.tailsUnsure {
		return nil
	}
	return db.reopen(mode{ordered: db.mode.ordered}, nil)
}

// makeRoom sees to it that a commit, and the table that its memtable will
// become, fit on the disk.
func (db *DB) makeRoom(logBytes, walBytes int64, urgent bool) error {
	free, err := db.free()
	if err != nil {
		return err
	}
	need := func() int64 { return logBytes + 2*walBytes + db.wal.used + 2*claimAhead }
	if !urgent && free < need()+freeFloor/4 {
		return db.errFull(free, need()+freeFloor/4)
	}
	// Only a full memtable gives the compactors work. Reopening any sooner would
	// make Badger create files just when something else may be filling the disk.
	room := db.compactionRoom()
	unfit := !db.mode.tight && free < room || db.mode.tight && free > room+freeFloor
	compactorsDue := db.mode.noCompactors && !db.mode.tight && db.wal.id >= db.compactorsFrom
	if db.wal.used > memtableSize/3 && (unfit || compactorsDue) {
		if err := db.reopen(db.mode, nil); err != nil {
			return err
		}
	}
	if err := db.claimRoom(need()); err != nil {
		return err
	}
	if logBytes >= disk.HugePage/2 && free > need()+freeFloor {
		if db.unsynced >= minUnsynced && free > need()+roomyLogs*db.logSize {
			db.log.claimInBulk(db.logFile, logBytes, min(db.log.used+bulkFactor*db.unsynced, db.logSize))
		}
		err = db.log.prime(db.logFile, logBytes)
	} else {
		err = db.log.claim(logPath(db.dir, db.log.id), logBytes)
	}
	if err != nil {
		return err
	}
	return db.wal.claim(walPath(db.dir, db.wal.id), walBytes)
}

// advance follows Badger to the files that it appends to next. It changes value
// logs only after a transaction, and write-ahead logs only before one.
func (db *DB) advance(logBytes, walBytes int64) error {
	db.indexSize += walBytes
	if _, err := os.Stat(walPath(db.dir, db.wal.id+1)); err == nil {
		db.wal, db.newNames = tail{id: db.wal.id + 1}, true
	} else if ignoreMissing(err) != nil {
		return err
	}
	db.wal.used += walBytes
	if logBytes == 0 {
		return nil
	}
	db.log.used += logBytes
	db.unsynced += logBytes
	next, err := os.OpenFile(logPath(db.dir, db.log.id+1), os.O_RDWR, 0)
	if err != nil {
		db.writeBack()
		return ignoreMissing(err)
	}
	err = errors.Join(db.syncLog(), db.logFile.Close())
	db.evictIfLong(db.logFile.Name())
	db.logFile, db.log, db.newNames = next, tail{id: db.log.id + 1}, true
	return db.fail(err)
}

// One write keeps at most a cacheShare-th of the machine's memory cached.
const cacheShare = 16

// evictIfLong evicts a log that has just been filled and synced, if the write is a long
// one. Left cached, its logs would push out everything else, even the file that it has yet
// to read. And the next log gets pages that are in use already, where fresh ones can halve
// a virtual machine's speed. docs/results.md has what this gains.
func (db *DB) evictIfLong(log string) {
	if db.unsynced > cmp.Or(db.opts.Memory, disk.Memory())/cacheShare {
		db.evicting.Go(func() { disk.Evict(log) })
	}
}

func (db *DB) syncLog() error {
	err := db.logFile.Sync()
	backgroundErr := db.logSyncer.Wait()
	return cmp.Or(err, backgroundErr)
}

// writebackBytes is how much of a value log may wait for the next sync. Whole
// multiples of it keep write-back off the large page that is still filling.
const writebackBytes = 4 << 20

// writeBack sends the log on to the disk. A busy drive makes the sender wait, so that is
// another goroutine, and what is committed meanwhile goes with the next call.
func (db *DB) writeBack() {
	f, from, to := db.logFile, db.log.written, db.log.used&^(writebackBytes-1)
	if to <= from || !db.writingBack.CompareAndSwap(false, true) {
		return
	}
	go func() {
		disk.StartWriteback(f, from, to-from)
		db.writingBack.Store(false)
	}()
	db.logSyncer.Wrote(f, to-from)
	db.log.written = to
}

// Sync makes everything that Put and Commit have accepted durable.
func (db *DB) Sync() error {
	db.committing.Lock()
	defer db.committing.Unlock()
	flushErr := db.flush()
	if err := db.sync(); err != nil {
		return err
	}
	return flushErr
}

// SyncCommitted is Sync without the queue, which a full disk can hold up.
func (db *DB) SyncCommitted() error {
	db.committing.Lock()
	defer db.committing.Unlock()
	return db.sync()
}

// fail makes a failed sync final: the system may have thrown the pages away and
// marked them clean, and a second try would then succeed. Failing to open a file
// loses nothing.
func (db *DB) fail(err error) error {
	path, ok := errors.AsType[*fs.PathError](err)
	if err == nil || ok && path.Op == "open" {
		return err
	}
	db.failed = fmt.Errorf("sync %s: %w; recent writes may be lost: restart, then verify", db.dir, Explain(err))
	return db.failed
}

func (db *DB) sync() error {
	if errors.Is(db.down, ErrClosed) {
		return ErrClosed
	}
	if db.failed != nil || !db.dirty {
		return db.failed
	}
	if err := db.syncFiles(); err != nil {
		return db.fail(err)
	}
	if !db.tailsUnsure {
		db.log.trim(db.logFile)
	}
	db.dirty, db.newNames = false, false
	db.syncedWAL = db.wal.id
	db.unsynced = 0
	return nil
}

// syncFiles covers what Badger's Sync leaves out: the write-ahead logs of full
// memtables, the names of new files, and on macOS the drive's cache.
func (db *DB) syncFiles() error {
	if err := db.fault("sync"); err != nil {
		return err
	}
	// Linux syncs mapped pages with their file; other systems need them synced first.
	if runtime.GOOS != "linux" {
		if err := db.badger.Sync(); err != nil {
			return err
		}
	}
	if db.log.used > 0 || db.tailsUnsure {
		if err := db.syncLog(); err != nil {
			return err
		}
	}
	for id := db.syncedWAL; id <= db.wal.id; id++ {
		if err := syncFile(walPath(db.dir, id)); err != nil { // one that is gone has become a table
			return err
		}
	}
	if db.newNames {
		return disk.SyncDir(db.dir)
	}
	return nil
}

func (db *DB) fault(op string) error {
	if db.opts.Fault == nil {
		return nil
	}
	return Explain(db.opts.Fault(op))
}
