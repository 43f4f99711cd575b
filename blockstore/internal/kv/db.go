// Package kv is Badger made safe for blocks. It adds what Badger leaves to its
// user: a checksum on every read, a Sync that covers every file, an error in
// place of SIGBUS on a full disk, and a compaction that neither trusts a damaged
// value log nor deletes one before its copy is durable.
//
// All of that rests on one invariant: a single goroutine at a time commits, so
// the package knows which value log each commit goes to and how full it is.
// docs/reference/storage.md gives the format and the reasons.
package kv

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// Errors that callers tell apart.
var (
	ErrNotFound = errors.New("no such key")
	ErrCorrupt  = errors.New("stored data is damaged")
	ErrFull     = errors.New("the disk is full")
	ErrClosed   = errors.New("the store is closed")
)

const (
	// MaxKey and MaxValue bound what is stored. Keys start with neither 0 nor 0xff.
	MaxKey   = 1024
	MaxValue = 4 << 20

	// Values this large go to a value log, where they are written once. Smaller
	// ones stay in the index, which is rewritten as it grows.
	logThreshold = 1024
	// Each memtable costs this much memory, and as much reserve on disk.
	memtableSize = 4 << 20
	// Short-lived processes end before Badger's compactors wake. Close does their
	// work once this many tables or small logs have piled up.
	maxLevel0Tables = 8
	maxSmallLogs    = 32
	// Badger's compactors have no work below this many tables, and wake 40 times a
	// second to look for some. So they are not started until then.
	minTablesToCompact = 5
)

// Options are the seams that tests use. The zero value is the real thing.
type Options struct {
	// Free replaces the measure of free space.
	Free func() uint64
	// Memory, unless 0, replaces the size of the machine's memory.
	Memory int64
	// Fault is asked before each "write" and "sync"; an error fails it.
	Fault func(op string) error
}

// mode is what Badger fixes when it opens. To change it, Badger is reopened.
type mode struct {
	tight          bool // no background compaction, which could meet a full disk
	noCompactors   bool // no background compaction, as there is nothing to compact yet
	ordered        bool // a value is durable before the index points at it
	compactOnClose bool // compact level 0 on closing
}

// DB is an open database. Its methods are safe for concurrent use. The caller
// keeps other processes out of its folder.
type DB struct {
	dir     string
	opts    Options
	logSize int64
	queue   queue
	filter  *filter
	faulted atomic.Bool // a read panicked inside Badger, which may hold a lock for good

	writingBack atomic.Bool
	evicting    sync.WaitGroup // added to under committing

	compacting sync.Mutex
	indexWaste atomic.Int64 // about what deletions have left in the index

	// committing guards the fields below it, and is taken before swapping.
	committing     sync.Mutex
	mode           mode
	version        uint64
	log, wal       tail
	logFile        *os.File // the active value log
	logSyncer      disk.Syncer
	unsynced       int64  // bytes logged since the last sync
	syncedWAL      uint32 // write-ahead logs before this one are durable
	compactorsFrom uint32 // the write-ahead logs before this one make minTablesToCompact
	dirty          bool   // something was committed since the last sync
	newNames       bool   // a file was created since the last sync
	failed         error  // set for good when a sync fails
	tailsUnsure    bool   // a commit failed, so log and wal may be wrong
	indexSize      int64  // at least the size of the index
	ballast        int64
	smallLogs      int

	// swapping is held to use badger, and exclusively to replace it. Whoever holds
	// committing may use it too.
	swapping sync.RWMutex
	badger   *badger.DB // nil when closed, or when reopening failed
	down     error      // why badger is nil
}

// Open opens the database in dir, or creates it there.
func Open(dir string, opts Options) (*DB, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, Explain(err)
	}
	db := &DB{dir: dir, opts: opts}
	if err := db.open(mode{}, nil); err != nil {
		return nil, err
	}
	db.filter = newFilter(db.indexSize)
	db.queue.start(db)
	return db, nil
}

func (db *DB) badgerOptions() badger.Options {
	o := badger.DefaultOptions(db.dir)
	o.Logger, o.MetricsEnabled = nil, false
	o.BypassLockGuard, o.DetectConflicts = true, false
	// Tables are read in place from the page cache, not through caches on the heap.
	o.Compression, o.BlockCacheSize = options.None, 0
	o.MemTableSize, o.NumMemtables = memtableSize, 1
	// Compaction builds a dozen tables in memory at once.
	o.BaseTableSize, o.TableSizeMultiplier = 1<<20, 1
	o.NumCompactors = 2
	o.ValueThreshold, o.ValueLogFileSize = logThreshold, db.logSize
	// Without this, a damaged length in a value log is believed.
	o.VerifyValueChecksum = true
	o.SyncWrites, o.CompactL0OnClose = db.mode.ordered, db.mode.compactOnClose
	o.NumLevelZeroTables = minTablesToCompact
	if db.mode.tight || db.mode.noCompactors {
		o.NumCompactors, o.NumLevelZeroTablesStall, o.CompactL0OnClose = 0, math.MaxInt32, false
	}
	return o
}

// open starts Badger without the value logs in retire. It sets m.tight and
// m.noCompactors itself.
func (db *DB) open(m mode, retire []uint32) error {
	found, err := scanFolder(db.dir)
	if err != nil {
		return err
	}
	if err := found.removeLeftovers(); err != nil {
		return err
	}
	db.indexSize, db.ballast = found.tableBytes+found.walBytes, found.ballast
	if err := db.claimRoom(found.walBytes); err != nil {
		return err
	}
	if err := found.prepare(retire); err != nil {
		return Explain(err)
	}
	free, err := db.free()
	if err != nil {
		return err
	}
	if db.logSize == 0 {
		db.logSize = logSizeFor(free + found.logBytes)
	}
	m.tight, m.noCompactors = free < db.compactionRoom(), found.tables < minTablesToCompact && !m.compactOnClose
	db.mode = m
	b, err := openBadger(db.badgerOptions())
	if err != nil && found.repairLogHeaders() {
		return db.open(m, nil)
	}
	if err != nil {
		return fmt.Errorf("open the database in %s: %w", db.dir, Explain(err))
	}
	db.log, db.wal = tail{id: found.lastLog + 1}, tail{id: found.lastWAL + 1}
	db.compactorsFrom = db.wal.id + uint32(max(minTablesToCompact-found.tables, 0))
	if db.logFile, err = os.OpenFile(logPath(db.dir, db.log.id), os.O_RDWR, 0); err != nil {
		return errors.Join(err, b.Close())
	}
	db.badger, db.down, db.tailsUnsure = b, nil, false
	db.version = max(db.version, b.MaxVersion())
	b.SetDiscardTs(db.version)
	db.syncedWAL, db.newNames, db.smallLogs = db.wal.id, true, found.smallLogs
	db.keepBallast()
	return nil
}

// openBadger opens in managed mode, in which a read takes no snapshot and so
// wakes no goroutine.
func openBadger(o badger.Options) (b *badger.DB, err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("a file is damaged, or the disk has just filled: %v", p)
		}
	}()
	return badger.OpenManaged(o)
}

// reopen restarts Badger, which also flushes the memtable and begins a new value
// log. Reads wait meanwhile. The caller holds committing.
func (db *DB) reopen(m mode, retire []uint32) error {
	if errors.Is(db.down, ErrClosed) {
		return ErrClosed
	}
	if db.badger != nil {
		if err := db.prepareToStop(); err != nil {
			return err
		}
	}
	db.swapping.Lock()
	defer db.swapping.Unlock()
	err := db.stop()
	if err == nil {
		err = db.open(m, retire)
	}
	db.down = err
	return err
}

// prepareToStop makes everything durable and finds room for Badger to write its
// memtable out.
func (db *DB) prepareToStop() error {
	if err := db.sync(); err != nil {
		return err
	}
	if db.faulted.Load() {
		return fmt.Errorf("%w: a file in %s could not be read; restart to go on", ErrCorrupt, db.dir)
	}
	return db.claimRoom(db.wal.used)
}

func (db *DB) stop() error {
	if db.badger == nil {
		return nil
	}
	err := errors.Join(db.logFile.Close(), db.badger.Close())
	db.badger = nil
	return Explain(err)
}

// Close makes every write durable and closes the database.
func (db *DB) Close() error {
	if !db.queue.stop() {
		return nil
	}
	err := db.Sync()
	db.committing.Lock()
	crowded := db.smallLogs > maxSmallLogs
	db.committing.Unlock()
	if err == nil && crowded {
		_ = db.Compact(context.Background()) // upkeep: the next Close tries again
	}

	db.committing.Lock()
	defer db.committing.Unlock()
	db.evicting.Wait()
	if db.badger != nil && !db.mode.tight && db.badger.Levels()[0].NumTables >= maxLevel0Tables {
		_ = db.reopen(mode{compactOnClose: true}, nil) // likewise
	}
	db.swapping.Lock()
	defer db.swapping.Unlock()
	db.down = ErrClosed
	if db.badger == nil {
		return err
	}
	if db.faulted.Load() || db.claimRoom(db.wal.used) != nil {
		// Closing Badger would hang or die of SIGBUS. Leave it as a crash would:
		// the next Open replays the write-ahead log.
		db.badger = nil
		return errors.Join(err, db.logFile.Close())
	}
	err = errors.Join(err, db.stop())
	db.restBallast()
	return err
}
