package output

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"

	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// syncers is how many files are synced at once, so that they share the file
// system's journal commits.
const syncers = 32

// Ready ends the naming of a folder's entries, and makes the checks that need them all.
func (o *Output) Ready() error {
	var made []string
	for path, target := range o.symlinks {
		if err := o.makeSymlink(path, target, &made); err != nil {
			return err
		}
	}
	clear(o.symlinks)
	if o.old == nil || !o.old.IsDir() || o.options.Replace {
		return nil
	}
	return o.checkLeftovers()
}

func (o *Output) makeSymlink(path, target string, made *[]string) error {
	name, err := local(path)
	if err != nil {
		return err
	}
	if old, _ := o.meet(path); old != nil && !o.options.Replace {
		if oldTarget, err := os.Readlink(o.inTarget(path)); err == nil && oldTarget == target {
			return o.add(&o.kept, path)
		}
	}
	if err := o.checkEntry(path, fs.ModeSymlink); err != nil {
		return err
	}
	err = o.root.Symlink(target, name)
	if errors.Is(err, fs.ErrExist) {
		return refuse("this file system takes the name of the symlink %q for another of the download's", path)
	}
	if err != nil {
		return o.explain(path, err)
	}
	return o.add(made, path)
}

// Commit syncs the download and gives it its name, durably. It closes the output, unless it
// fails.
func (o *Output) Commit() error {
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

// step is called before each change to a destination. Tests fail or die there.
var step = func() error { return nil }

// commit is the changes that one Commit makes to the destination.
type commit struct {
	*Output
	// undo reverses each of them.
	undo    []func() error
	trashed int
}

// place puts the download at the destination, or else leaves that as it was.
func (o *Output) place() error {
	c := &commit{Output: o}
	var err error
	if o.replacesFolder() {
		err = c.replace()
	} else {
		err = c.move(o.Temp(), o.target)
	}
	if err == nil {
		return o.syncNames()
	}
	if undoErr := c.rollBack(); undoErr != nil {
		// What was taken out of the destination must outlive this output.
		o.lock.release()
		o.lock = nil
		return fmt.Errorf("%w; and %s could not be put back as it was from %s: %w", err, o.final, o.dir, undoErr)
	}
	return err
}

// syncNames makes the destination's own name durable, and those of the folders made for it.
func (o *Output) syncNames() error {
	if filepath.Dir(o.dir) == o.target {
		return nil // it has not changed
	}
	for _, path := range append([]string{o.target}, o.parents...) {
		// A folder that may be written but not read cannot be synced.
		if err := disk.SyncDir(filepath.Dir(path)); err != nil && !errors.Is(err, fs.ErrPermission) {
			return err
		}
	}
	return nil
}

func (c *commit) rollBack() error {
	for _, undo := range slices.Backward(c.undo) {
		if err := undo(); err != nil {
			return err
		}
	}
	c.undo = nil
	return nil
}

// rename fails with fs.ErrExist if to exists.
func (c *commit) rename(from, to string) error {
	if err := step(); err != nil {
		return err
	}
	if err := disk.RenameNoReplace(from, to); err != nil {
		return err
	}
	c.undo = append(c.undo, func() error { return disk.RenameNoReplace(to, from) })
	return nil
}

// inTrash returns a new name in the trash.
func (c *commit) inTrash() (string, error) {
	c.trashed++
	dir := filepath.Join(c.dir, trash)
	return filepath.Join(dir, strconv.Itoa(c.trashed)), os.MkdirAll(dir, 0o700)
}

// takeOut moves a file or folder to the trash.
func (c *commit) takeOut(path string) error {
	to, err := c.inTrash()
	if err != nil {
		return err
	}
	err = c.rename(path, to)
	if !disk.IsCrossDevice(err) || !isDir(path) {
		return err
	}
	// An overlay, such as a container's root, renames no folder of its image.
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	if err := eachEntry(path, func(name string) error { return c.takeOut(filepath.Join(path, name)) }); err != nil {
		return err
	}
	if err := os.Remove(path); err != nil {
		return err
	}
	c.undo = append(c.undo, func() error { return errors.Join(os.Mkdir(path, 0o700), disk.Chmod(path, info.Mode())) })
	return nil
}

func eachEntry(dir string, do func(name string) error) error {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if err := do(e.Name()); err != nil {
			return err
		}
	}
	return nil
}

// move renames from to to. It never follows a symlink at to, and never deletes a
// folder.
func (c *commit) move(from, to string) error {
	old, err := os.Lstat(to)
	switch {
	case err != nil:
		return c.rename(from, to)
	case isDir(from) && old.IsDir():
		return c.merge(from, to)
	case !c.Overwrites():
		return existsError(to)
	case old.IsDir():
		return refuse("%s is a folder, and the download has a file of that name; move it away and run the same command", to)
	case disk.IsMount(to):
		return c.writeOver(from, to)
	}
	if target, err := os.Readlink(to); err == nil {
		c.warn("replaced the symlink %q, and left what it pointed to, %q, as it was", to, target)
	}
	return c.overwrite(from, to)
}

func (c *commit) merge(from, to string) error {
	if err := eachEntry(from, func(name string) error { return c.move(filepath.Join(from, name), filepath.Join(to, name)) }); err != nil {
		return err
	}
	return disk.SyncDir(to)
}

// overwrite replaces a file. Where it can, a second name keeps the old one for an undo, so
// that the first never goes missing.
func (c *commit) overwrite(from, to string) error {
	if err := step(); err != nil {
		return err
	}
	if from == c.Temp() && !isDir(from) {
		return os.Rename(from, to) // the only step, so there is nothing to undo
	}
	backup, err := c.inTrash()
	if err != nil {
		return err
	}
	if info, err := os.Lstat(to); err != nil || !info.Mode().IsRegular() || isDir(from) || os.Link(to, backup) != nil {
		if err := c.takeOut(to); err != nil {
			return err
		}
		return c.rename(from, to)
	}
	if err := os.Rename(from, to); err != nil {
		return err
	}
	c.undo = append(c.undo, func() error {
		_ = os.Link(to, from) // or else the next run fetches it again
		return os.Rename(backup, to)
	})
	return nil
}

// writeOver copies into a file that is mounted, which no rename can replace. It is the one
// change that cannot be undone.
func (c *commit) writeOver(from, to string) error {
	if err := copyFile(from, to, 0); err != nil {
		return err
	}
	c.warn("%s is a mounted file, so it was written over in place, not replaced in one step", to)
	return nil
}
