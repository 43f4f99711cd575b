package output

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/gofrs/flock"

	"github.com/tensorswap/tswap/internal/system/disk"
)

const (
	lockPoll = 20 * time.Millisecond
	// maxVanished ends the tries in a folder that answers every new name with "no such file".
	maxVanished = 16
)

// lock is a locked file that its holder removes. A nil *lock holds nothing.
type lock struct{ file *flock.Flock }

// tryLock returns nil and no error if another holds the lock.
func tryLock(path string) (*lock, error) {
	file := flock.New(path, flock.SetPermissions(0o666))
	locked, err := file.TryLock()
	if errors.Is(err, errors.ErrUnsupported) { // some network file systems have no locks
		return &lock{file}, nil
	}
	if !locked {
		return nil, err
	}
	// The last holder may have removed the file between its opening and its locking.
	held, heldErr := file.Stat()
	named, namedErr := os.Stat(path)
	if heldErr != nil || namedErr != nil || !os.SameFile(held, named) {
		return nil, file.Close()
	}
	return &lock{file}, nil
}

func (l *lock) release() {
	if l == nil {
		return
	}
	if runtime.GOOS == "windows" { // which cannot remove an open file
		_ = l.file.Close()
	}
	_ = os.Remove(l.file.Path())
	_ = l.file.Close()
}

// await takes the lock at path. Before each try it calls makeFolder, since the last holder
// may have removed the lock's folder.
func (o *Output) await(ctx context.Context, path string, makeFolder func() error) (*lock, error) {
	vanished := 0
	for waiting := false; ; waiting = true {
		if err := makeFolder(); err != nil {
			return nil, err
		}
		l, err := tryLock(path)
		if errors.Is(err, fs.ErrNotExist) && vanished < maxVanished {
			vanished++
		} else if l != nil || err != nil {
			return l, err
		}
		if !waiting && o.options.Waiting != nil {
			o.options.Waiting(true)
			defer o.options.Waiting(false)
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

// awaitTurn waits until no other writer has the destination. The lock lies beside it, unless
// other writers may know it by another parent, or the parent cannot be written.
func (o *Output) awaitTurn(ctx context.Context) error {
	home := filepath.Dir(o.target)
	name := stagingName(filepath.Base(o.target)) + ".lock"
	if o.options.IsDir && isDir(o.target) && !movable(o.target) {
		home, name = o.target, prefix+"lock"
	}
	turn, err := o.await(ctx, filepath.Join(home, name), func() error { return o.makeParents(home) })
	o.turn = turn
	// Where no lock can be made no staging folder can be, and that has the better error.
	if _, noLock := errors.AsType[*fs.PathError](err); noLock {
		return nil
	}
	return err
}

// movable reports whether a rename can give another folder the name of this one.
func movable(dir string) bool {
	return !disk.IsMount(dir) && disk.CheckWritable(filepath.Dir(dir)) == nil
}

// makeParents is os.MkdirAll under the output's umask, and notes what it makes.
func (o *Output) makeParents(dir string) error {
	if info, err := os.Stat(dir); err == nil && info.IsDir() || filepath.Dir(dir) == dir {
		return nil
	}
	if err := o.makeParents(filepath.Dir(dir)); err != nil {
		return err
	}
	err := os.Mkdir(dir, 0o777)
	if errors.Is(err, fs.ErrExist) && isDir(dir) {
		return nil
	}
	if err != nil {
		return cannotWrite(filepath.Dir(dir), err)
	}
	o.parents = append(o.parents, dir)
	return o.setNewMode(dir, false)
}

// cannotWrite names the folder, and not the temporary file in it.
func cannotWrite(dir string, err error) error {
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		err = failed.Err
	}
	if disk.IsFull(err) {
		return fmt.Errorf("cannot write in %s: %w; make room and run the same command", dir, err)
	}
	return fmt.Errorf("cannot write in %s: %w", dir, err)
}
