package hub

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/dustin/go-humanize"
	"github.com/gofrs/flock"

	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/repo"
)

// ErrBusy means that another process is downloading the same snapshot.
var ErrBusy = errors.New("another command is downloading it")

// Spool is the folder in a repo into which one snapshot is downloaded. It stays until
// it is removed, so that a later run can resume. One process at a time has it.
type Spool struct {
	Path string
	lock *flock.Flock
}

// OpenSpool makes and locks the folder for s. The caller closes it.
func OpenSpool(dir repo.Dir, s Snapshot) (*Spool, error) {
	if err := dir.Create(); err != nil {
		return nil, err
	}
	path := filepath.Join(dir.Spool(), "hub-"+s.Commit)
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	lock := flock.New(path + ".lock")
	locked, err := lock.TryLock()
	if err != nil {
		return nil, err
	}
	if !locked {
		return nil, ErrBusy
	}
	return &Spool{Path: path, lock: lock}, nil
}

// CheckSpace returns an error if the disk has no room to download and import s.
func (sp *Spool) CheckSpace(s Snapshot) error {
	// The files and the repo's copy of them are both on disk for a moment.
	need := 2 * s.Size()
	for _, f := range s.Files {
		if info, err := os.Stat(filepath.Join(sp.Path, f.Path)); err == nil {
			need -= info.Size()
		}
	}
	if free, err := disk.Free(sp.Path); err == nil && need > 0 && uint64(need) > free {
		return fmt.Errorf("it needs %s in the repo while it is imported, and %s is free", humanize.IBytes(uint64(need)), humanize.IBytes(free))
	}
	return nil
}

// Close unlocks the folder, and keeps what is in it.
func (sp *Spool) Close() error { return sp.lock.Close() }

// Remove deletes the folder, and then its lock.
func (sp *Spool) Remove() error {
	removeErr := os.RemoveAll(sp.Path)
	unlockErr := sp.lock.Close()
	lockFileErr := os.Remove(sp.lock.Path())
	return errors.Join(removeErr, unlockErr, lockFileErr)
}
