package kv

import (
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// Badger writes through memory maps of sparse files, so a full disk kills the
// process. Three things stand in the way. New data is refused while some space
// is still free. What is about to be written is claimed first. And a ballast
// file holds enough to open, delete and close when something else fills the disk.
const (
	ballastName = "BALLAST"
	ballastSize = 2 << 20   // beyond the size of the memtable
	slack       = 256 << 10 // for new files' headers, the manifest and the like
	freeFloor   = 8 << 20   // new data never takes the last of this

	// On a full disk the ballast leaves spare bytes for a daemon's own small files,
	// as long as it keeps minBallast.
	spare      = 32 << 10
	minBallast = ballastSize * 3 / 4

	minLogSize = 8 << 20
	maxLogSize = 256 << 20
	// No compaction of the index rewrites more than this at once.
	maxCompaction = 96 << 20
)

// logSizeFor picks small logs for a small disk, since compaction needs room to
// copy one, and large logs for a large disk, since each stays open.
func logSizeFor(capacity int64) int64 {
	return min(max(capacity/256, minLogSize), maxLogSize)
}

// Explain makes the system's report of a full disk match ErrFull.
func Explain(err error) error {
	if disk.IsFull(err) && !errors.Is(err, ErrFull) {
		return fmt.Errorf("%w: %w", ErrFull, err)
	}
	return err
}

func (db *DB) free() (int64, error) {
	if db.opts.Free != nil {
		return int64(db.opts.Free()), nil
	}
	n, err := disk.Free(db.dir)
	return int64(min(n, math.MaxInt64/2)), err
}

func (db *DB) errFull(free, need int64) error {
	return fmt.Errorf("%w: %s has %s free and needs %s to go on; make room and try again",
		ErrFull, db.dir, humanize.IBytes(uint64(free)), humanize.IBytes(uint64(need)))
}

// admit checks that n more bytes may be accepted. Logged values leave room for
// Compact to copy a log.
func (db *DB) admit(n int64, logged bool) error {
	need := n + freeFloor
	if logged {
		need += db.logSize
	}
	free, err := db.free()
	if err == nil && free < need {
		return db.errFull(free, need)
	}
	return err
}

// claimRoom checks that n bytes can be written, and gives up the ballast if that
// is what it takes.
func (db *DB) claimRoom(n int64) error {
	need := n + slack
	free, err := db.free()
	if err != nil || free >= need {
		return err
	}
	if free+db.ballast < need {
		return db.errFull(free, need-db.ballast)
	}
	if err := os.Remove(filepath.Join(db.dir, ballastName)); ignoreMissing(err) != nil {
		return err
	}
	db.ballast = 0
	free, err = db.free()
	if err == nil && free < need {
		return db.errFull(free, need)
	}
	return err
}

// compactionRoom is the free space that background compaction may need.
func (db *DB) compactionRoom() int64 {
	return min(db.indexSize, maxCompaction) + freeFloor
}

// Tight reports whether the disk is so full that deletions may not all fit.
func (db *DB) Tight() bool {
	db.committing.Lock()
	defer db.committing.Unlock()
	free, err := db.free()
	return err != nil || free < db.compactionRoom()
}

// keepBallast sizes the ballast to the memtable, and takes back what was lent
// before something else does. It leaves the room alone while Badger is writing a
// full memtable out.
func (db *DB) keepBallast() {
	want := ballastSize + db.wal.used>>19<<19
	if db.ballast == want {
		return
	}
	free, err := db.free()
	if err != nil {
		return
	}
	if free > want+freeFloor {
		db.resizeBallast(want)
	} else if _, err := os.Stat(walPath(db.dir, db.wal.id-1)); err != nil && db.ballast < want {
		room := db.ballast + free
		db.resizeBallast(min(want, max(room-spare, min(room, minBallast))))
	}
}

// restBallast leaves as much ballast as the next Open may need, or as fits.
func (db *DB) restBallast() {
	if free, err := db.free(); err == nil && db.ballast != ballastSize {
		db.resizeBallast(min(ballastSize, db.ballast+free))
	}
}

// resizeBallast does what it can: without ballast the database still works, and
// only needs the user to make room on a full disk.
func (db *DB) resizeBallast(size int64) {
	f, err := os.OpenFile(filepath.Join(db.dir, ballastName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	if size <= db.ballast {
		_ = f.Truncate(size)
	} else if disk.Reserve(f, db.ballast, size-db.ballast) != nil {
		_, _ = f.WriteAt(make([]byte, size-db.ballast), db.ballast)
	}
	if info, err := f.Stat(); err == nil {
		db.ballast = info.Size()
	}
	_ = f.Close()
}
