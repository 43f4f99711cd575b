// Package output writes a download under a temporary name, and gives it its
// real one only when it is whole and on disk.
//
// The temporary name depends on the destination and on the content, so the same
// command finds what an earlier run left, and other content never mixes with it.
// Every path is opened through an os.Root: nothing that a DAG names can reach
// outside.
package output

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/gofrs/flock"

	"github.com/tensorswap/tswap/internal/system/disk"
)

const (
	// data is the download's name inside the staging folder.
	data = "data"
	// lockPatience is for a run that has just been interrupted to let go.
	lockPatience = 3 * time.Second
)

// Output is a download in progress. Paths are slash paths below it, and "" is
// the download itself. Its methods are safe for concurrent use.
type Output struct {
	final string
	force bool
	dir   string // the staging folder
	root  *os.Root
	lock  *flock.Flock
	// held is the space that an earlier run's files take.
	held    int64
	resumed bool
	syncer  disk.Syncer

	mu       sync.Mutex
	files    []string
	dirs     []string
	symlinks map[string]string
	folded   map[string]string
	written  map[segment]filling
	open     map[string]*os.File
}

// Open starts or resumes a download to the absolute path final. content names
// what is downloaded. Unless force is set, final must not exist, or else be an
// empty folder for a folder to go into.
func Open(ctx context.Context, final, content string, isDir, force bool) (*Output, error) {
	o := &Output{
		final: final, force: force, open: make(map[string]*os.File),
		symlinks: make(map[string]string), folded: make(map[string]string), written: make(map[segment]filling),
	}
	sum := sha256.Sum256([]byte(filepath.Base(final) + "\x00" + content))
	name := fmt.Sprintf("%s%x", prefix, sum[:8])
	o.dir = filepath.Join(filepath.Dir(final), name)
	if info, err := os.Stat(final); err == nil && info.IsDir() && isDir {
		// The folder may be a mount point, or the only place that can be written.
		if _, err := os.Lstat(o.dir); err != nil {
			o.dir = filepath.Join(final, name)
		}
	}
	if err := o.checkFinal(isDir); err != nil {
		return nil, err
	}
	if err := os.MkdirAll(filepath.Dir(o.dir), 0o777); err != nil {
		return nil, err
	}
	if err := o.claim(ctx); err != nil {
		return nil, err
	}
	err := fs.WalkDir(o.root.FS(), ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() || path == "lock" {
			return err
		}
		info, err := d.Info()
		if err == nil {
			o.held += disk.Used(info)
			o.resumed = true
		}
		return err
	})
	if err != nil {
		o.Close()
		return nil, err
	}
	return o, nil
}

func (o *Output) claim(ctx context.Context) error {
	if err := os.Mkdir(o.dir, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("cannot write in %s: %w", filepath.Dir(o.dir), errors.Unwrap(err))
	}
	if info, err := os.Lstat(o.dir); err != nil || !info.IsDir() {
		return fmt.Errorf("%s is in the way; remove it", o.dir)
	}
	o.lock = flock.New(filepath.Join(o.dir, "lock"))
	wait, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	_, err := o.lock.TryLockContext(wait, 20*time.Millisecond)
	switch {
	case errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil:
		return fmt.Errorf("another get is writing %s", o.final)
	case errors.Is(err, errors.ErrUnsupported): // some network file systems have no locks
	case err != nil:
		return err
	}
	if o.root, err = os.OpenRoot(o.dir); err != nil {
		_ = o.lock.Close()
	}
	return err
}

// Temp returns where the download is until Commit.
func (o *Output) Temp() string { return filepath.Join(o.dir, data) }

// Final returns where a path of the download will be after Commit.
func (o *Output) Final(path string) string { return filepath.Join(o.final, filepath.FromSlash(path)) }

// Resumed reports whether an earlier run left anything.
func (o *Output) Resumed() bool { return o.resumed }

// CheckSpace fails unless the disk can hold a download of size bytes.
func (o *Output) CheckSpace(size int64) error {
	free, err := disk.Free(o.dir)
	if need := size - o.held; err == nil && need > 0 && uint64(need) > free {
		return fmt.Errorf("not enough space for %s: it needs %s, and %s is free; make room or choose another place with -o",
			o.final, humanize.IBytes(uint64(need)), humanize.IBytes(free))
	}
	return nil // a file system that cannot say will complain when it is full
}

// Close lets go of the download. What has been written stays for the next run.
func (o *Output) Close() {
	empty := !o.resumed && len(o.files) == 0
	o.closeFiles()
	if empty {
		o.remove()
	}
	_ = o.lock.Close()
}

// Discard closes the download and deletes it, for one that can never complete.
func (o *Output) Discard() {
	o.closeFiles()
	o.remove()
}

// closeFiles is for a download that is not being committed, so its errors lose nothing.
func (o *Output) closeFiles() {
	_ = o.closeKept()
	_ = o.root.Close()
}

func (o *Output) remove() {
	_ = os.RemoveAll(o.Temp())
	_ = o.lock.Close() // Windows cannot remove an open file
	_ = os.RemoveAll(o.dir)
}
