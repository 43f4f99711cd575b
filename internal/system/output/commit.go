package output

import (
	"cmp"
	"errors"
	"io"
	"os"
	"runtime"

	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// syncers is how many files are synced at once, so that they share the file
// system's journal commits.
const syncers = 32

// Commit syncs the download and gives it its name, durably. It closes the output, unless it
// fails.
func (o *Output) Commit() error {
	if err := o.recheck(); err != nil {
		return err
	}
	syncErr := o.sync()
	backgroundErr := o.explain("", o.syncer.Wait())
	closeErr := o.closeKept()
	if err := cmp.Or(syncErr, backgroundErr, closeErr); err != nil {
		return err
	}
	if o.readOnly == nil && exists(o.Temp()) {
		if err := o.place(); err != nil {
			return err
		}
	}
	o.closeFiles()
	o.removeStaging()
	if o.options.Replace && o.options.IsDir {
		o.sweep()
	}
	o.parents = nil
	o.release()
	return nil
}

func (o *Output) sync() error {
	if o.replacesFolder() {
		if err := o.carryOver(); err != nil {
			return err
		}
	}
	var g errgroup.Group
	g.SetLimit(syncers)
	for _, path := range o.files {
		g.Go(func() error {
			return o.with(path, os.O_WRONLY, func(f *os.File) error {
				if err := o.setFileMode(path); err != nil {
					return err
				}
				return f.Sync()
			})
		})
	}
	for _, path := range o.kept {
		g.Go(func() error {
			if info, err := os.Stat(o.inTarget(path)); err != nil || !info.Mode().IsRegular() {
				return nil // a symlink of the content's
			}
			return disk.SyncExisting(o.inTarget(path))
		})
	}
	if o.readOnly == nil {
		for _, path := range o.dirs {
			g.Go(func() error { return disk.SyncDir(o.inTemp(path)) })
		}
	}
	return g.Wait()
}

// carryOver puts the files that were kept into the folder that replaces theirs.
func (o *Output) carryOver() error {
	for _, path := range o.kept {
		// On Windows, the next run could not tell a link from a file of its own.
		if runtime.GOOS != "windows" && os.Link(o.inTarget(path), o.inTemp(path)) == nil {
			continue
		}
		if err := copyFile(o.inTarget(path), o.inTemp(path), os.O_CREATE|os.O_EXCL); err != nil {
			return o.explain(path, err)
		}
		o.files = append(o.files, path)
	}
	return nil
}

// copyFile makes the file at to a synced copy of that at from. It claims the space first.
func copyFile(from, to string, flag int) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	info, err := source.Stat()
	if err != nil {
		return err
	}
	f, err := os.OpenFile(to, os.O_WRONLY|flag, 0o600)
	if err != nil {
		return err
	}
	err = disk.Allocate(f, info.Size())
	if err == nil {
		_, err = io.Copy(f, source)
	}
	if err == nil {
		err = f.Truncate(info.Size())
	}
	if err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}
