package kv

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorswap/tswap/internal/system/disk"
)

const (
	logExt     = ".vlog"
	walExt     = ".mem"
	tableExt   = ".sst"
	retiredExt = ".retired"

	// A log starts with an encryption key's number, which is zero, and an unused IV.
	logHeaderSize = 20
	logKeyIDSize  = 8
	// Every process that stores a block starts a log, so small ones pile up.
	smallLogSize = 1 << 20
)

func logPath(dir string, id uint32) string {
	return filepath.Join(dir, fmt.Sprintf("%06d%s", id, logExt))
}

func walPath(dir string, id uint32) string {
	return filepath.Join(dir, fmt.Sprintf("%05d%s", id, walExt))
}

// folder is what the database's folder held at one moment.
type folder struct {
	dir               string
	logs              map[uint32]int64 // the space that each takes, blank ones aside
	lastLog, lastWAL  uint32
	lastLogBlank      bool
	smallLogs, tables int
	leftovers         []string // safe to remove while Badger is closed

	logBytes, walBytes, tableBytes, ballast, total int64
}

func scanFolder(dir string) (*folder, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	f := &folder{dir: dir, logs: map[uint32]int64{}}
	for _, e := range entries {
		info, err := e.Info()
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		f.add(info)
	}
	return f, nil
}

func (f *folder) add(info fs.FileInfo) {
	name, used := info.Name(), disk.Used(info)
	ext := filepath.Ext(name)
	number, _ := strconv.ParseUint(strings.TrimSuffix(name, ext), 10, 32) // zero for a name that is none
	id := uint32(number)
	f.total += used
	switch {
	case name == ballastName:
		f.ballast = info.Size()
	case ext == retiredExt, (ext == logExt || ext == walExt) && info.Size() == 0:
		// Badger refuses to open an empty log, and leaves one when it is killed
		// while creating or deleting it.
		f.leftovers = append(f.leftovers, filepath.Join(f.dir, name))
	case ext == logExt:
		blank := info.Size() == logHeaderSize // Badger removes those itself
		if id > f.lastLog {
			f.lastLog, f.lastLogBlank = id, blank
		}
		f.logBytes += used
		if !blank {
			f.logs[id] = used
		}
		if !blank && used < smallLogSize {
			f.smallLogs++
		}
	case ext == walExt:
		f.lastWAL = max(f.lastWAL, id)
		f.walBytes += min(used, 2*memtableSize)
	case ext == tableExt:
		f.tables++
		f.tableBytes += used
	}
}

// prepare readies the folder for Badger, and sets the logs in retire aside.
//
// Badger reads its last value log through when it opens, and cuts it off at the
// first bad checksum. That is slow, and would turn one flipped bit into the loss
// of every later block, so the last log that it sees is always a blank one.
func (f *folder) prepare(retire []uint32) error {
	if f.lastLog > 0 && !f.lastLogBlank {
		// A killed process may have left blocks here that will count as held.
		if err := syncFile(logPath(f.dir, f.lastLog)); err != nil {
			return err
		}
		f.lastLog++
		if err := os.WriteFile(logPath(f.dir, f.lastLog), make([]byte, logHeaderSize), 0o600); err != nil {
			return err
		}
	}
	for _, id := range retire { // renamed, not removed: that is slow, and reads are waiting
		if err := os.Rename(logPath(f.dir, id), logPath(f.dir, id)+retiredExt); ignoreMissing(err) != nil {
			return err
		}
	}
	if len(retire) > 0 { // Badger's notes for its own collector, which never runs
		return ignoreMissing(os.Remove(filepath.Join(f.dir, "DISCARD")))
	}
	return nil
}

func (f *folder) removeLeftovers() error {
	for _, path := range f.leftovers {
		if err := os.Remove(path); ignoreMissing(err) != nil {
			return err
		}
	}
	return nil
}

// repairLogHeaders clears damage that makes Badger take a value log for an
// encrypted one and refuse to open. It reports whether it found any.
func (f *folder) repairLogHeaders() (repaired bool) {
	var blank, got [logKeyIDSize]byte
	for _, id := range append(slices.Collect(maps.Keys(f.logs)), f.lastLog) {
		file, err := os.OpenFile(logPath(f.dir, id), os.O_RDWR, 0)
		if err != nil {
			continue
		}
		if _, err := file.ReadAt(got[:], 0); err == nil && got != blank {
			_, err = file.WriteAt(blank[:], 0)
			repaired = repaired || err == nil
		}
		_ = file.Close() // the next attempt to open shows any failure
	}
	return repaired
}

// syncFile syncs path if it exists.
func syncFile(path string) error {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return ignoreMissing(err)
	}
	return errors.Join(f.Sync(), f.Close())
}

func ignoreMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// DiskUsage returns the space that the database's files take.
func (db *DB) DiskUsage() (int64, error) {
	f, err := scanFolder(db.dir)
	if err != nil {
		return 0, err
	}
	return f.total, nil
}
