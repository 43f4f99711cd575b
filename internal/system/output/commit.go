package output

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// prefix starts the name of every staging folder. The dot keeps a download in
// progress out of a later add.
const prefix = ".tswap-partial-"

// syncers is how many files are synced at once, so that they share the file
// system's journal commits.
const syncers = 32

type existsError string

func (e existsError) Error() string {
	return fmt.Sprintf("%s already exists; pass --force to overwrite it, or choose another place with -o", string(e))
}

func (existsError) Is(target error) bool { return target == fs.ErrExist }

// checkFinal fails if the download may not take its name.
func (o *Output) checkFinal(isDir bool) error {
	if _, err := os.Lstat(o.final); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	info, err := os.Stat(o.final)
	switch {
	case errors.Is(err, fs.ErrNotExist): // a dangling symlink
	case err != nil:
		return err
	case info.IsDir() && !isDir:
		return fmt.Errorf("%s is a folder; choose another place with -o", o.final)
	case !info.IsDir() && !info.Mode().IsRegular():
		return fmt.Errorf("%s is not a regular file; choose another place with -o, or use cat", o.final)
	case info.IsDir() && holdsOnlyStaging(o.final):
		return nil
	}
	if o.force {
		return nil
	}
	return existsError(o.final)
}

func holdsOnlyStaging(dir string) bool {
	entries, err := os.ReadDir(dir)
	for _, e := range entries {
		if !strings.HasPrefix(e.Name(), prefix) {
			return false
		}
	}
	return err == nil
}

// Commit syncs the download and gives it its name, durably. With force it replaces
// a file, and in a folder those entries that the download has too: the others
// are left alone.
func (o *Output) Commit() error {
	for path, target := range o.symlinks {
		name, err := local(path)
		if err != nil {
			return err
		}
		if old, err := o.root.Readlink(name); err == nil && old == target {
			continue
		}
		if err := o.root.Symlink(target, name); err != nil {
			return o.explain(path, err)
		}
	}
	syncErr := o.sync()
	backgroundErr := o.explain("", o.syncer.Wait())
	closeErr := o.closeKept()
	if err := cmp.Or(syncErr, backgroundErr, closeErr); err != nil {
		return err
	}
	to := o.final
	if resolved, err := filepath.EvalSymlinks(to); err == nil && len(o.dirs) > 0 && isDir(resolved) {
		to = resolved // the user's own link to a folder
	}
	if err := o.move(o.Temp(), to); err != nil {
		return err
	}
	o.Discard()
	return disk.SyncDir(filepath.Dir(to))
}

func (o *Output) sync() error {
	var g errgroup.Group
	g.SetLimit(syncers)
	for _, path := range o.files {
		g.Go(func() error { return o.with(path, os.O_WRONLY, (*os.File).Sync) })
	}
	for _, path := range o.dirs {
		g.Go(func() error { return disk.SyncDir(filepath.Join(o.Temp(), filepath.FromSlash(path))) })
	}
	return g.Wait()
}

func isDir(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.IsDir()
}

// move renames from to to. It never follows a symlink at to, and never deletes a
// folder.
func (o *Output) move(from, to string) error {
	err := disk.RenameNoReplace(from, to)
	switch {
	case !errors.Is(err, fs.ErrExist):
		return err
	case isDir(from) && isDir(to):
		return o.merge(from, to)
	case !o.force:
		return existsError(to)
	case isDir(to):
		return fmt.Errorf("%s is a folder, and the download has a file of that name; move it away and run the same command", to)
	case isDir(from):
		if err := os.Remove(to); err != nil {
			return err
		}
	}
	return os.Rename(from, to)
}

func (o *Output) merge(from, to string) error {
	entries, err := os.ReadDir(from)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if err := o.move(filepath.Join(from, e.Name()), filepath.Join(to, e.Name())); err != nil {
			return err
		}
	}
	return disk.SyncDir(to)
}
