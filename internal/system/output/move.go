package output

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"

	"github.com/tensorswap/tswap/internal/system/disk"
)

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
