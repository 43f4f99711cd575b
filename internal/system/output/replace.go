package output

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// exchange is a variable so that tests can stand for a file system without it.
var exchange = disk.Exchange

// replace makes the folder at the destination exactly the download, in the best of three
// ways that works. In none of them does the folder hold files of both versions at once.
func (c *commit) replace() error {
	if filepath.Dir(c.dir) == c.target {
		return c.refill("it is a mount point, or is not this user's to rename")
	}
	err := c.swap()
	if errors.Is(err, errors.ErrUnsupported) {
		err = c.renameTwice()
	}
	if len(c.undo) == 0 && (disk.IsCrossDevice(err) || errors.Is(err, os.ErrPermission)) {
		return c.refill("this file system will not rename it")
	}
	return err
}

// swap exchanges the two folders in one step.
func (c *commit) swap() error {
	if err := step(); err != nil {
		return err
	}
	mark := filepath.Join(c.dir, swapped)
	err := os.WriteFile(mark, nil, 0o600)
	if err == nil {
		err = disk.SyncDir(c.dir)
	}
	if err == nil {
		err = step()
	}
	if err == nil {
		err = exchange(c.Temp(), c.target)
	}
	if err != nil {
		_ = os.Remove(mark) // if it stays, the next run only starts afresh
		return err
	}
	_ = step() // nothing is left that could fail
	return nil
}

func (c *commit) renameTwice() error {
	if err := c.rename(c.target, filepath.Join(c.dir, aside)); err != nil {
		return err
	}
	if err := c.rename(c.Temp(), c.target); err != nil {
		return err
	}
	c.warn("%s was replaced in two steps, and was missing between them: this file system cannot swap folders", c.final)
	return nil
}

// refill takes every old entry out of the folder, and only then puts the new ones in.
func (c *commit) refill(why string) error {
	err := eachEntry(c.target, func(name string) error {
		if name == filepath.Base(c.dir) || name == prefix+"lock" || name == "lost+found" {
			return nil
		}
		return c.takeOut(filepath.Join(c.target, name))
	})
	if err != nil {
		return err
	}
	// A crash must not keep a new name and forget that an old one went.
	if err := disk.SyncDir(c.target); err != nil {
		return err
	}
	if err := c.merge(c.Temp(), c.target); err != nil {
		return err
	}
	c.warn("%s was emptied and then filled, not swapped in one step: %s", c.final, why)
	return nil
}
