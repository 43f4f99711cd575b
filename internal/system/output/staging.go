package output

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// prefix starts the name of every staging folder. The dot keeps a download in
// progress out of a later add.
const prefix = ".tswap-partial-"

// These are the names in a staging folder.
const (
	// data is the download.
	data = "data"
	// lockName is locked by the folder's writer.
	lockName = "lock"
	// label holds the name of the folder that the download replaces.
	label = "for"
	// swapped exists from just before data is exchanged with the destination. From then on
	// data may be the old version, so nothing resumes from it.
	swapped = "swapped"
	// aside is the whole destination, between the two renames that stand in for an exchange.
	aside = "aside"
	// trash holds what a commit has taken out of the destination, until it has succeeded.
	trash = "trash"
)

func stagingName(of string) string {
	sum := sha256.Sum256([]byte(of))
	return fmt.Sprintf("%s%x", prefix, sum[:8])
}

// stagingPath chooses where the download is written. That is inside a folder that is there
// already, whose file system, quota and group it then shares, unless it is to be swapped
// with that folder.
func (o *Output) stagingPath() string {
	name := stagingName(filepath.Base(o.final) + "\x00" + o.options.Content)
	beside := filepath.Join(filepath.Dir(o.target), name)
	if o.old == nil || !o.old.IsDir() {
		return beside
	}
	swaps := o.options.Replace && disk.Owns(o.old)
	resumes := !o.options.Replace && isDir(beside)
	if (swaps || resumes) && movable(o.target) {
		return beside
	}
	return filepath.Join(o.target, name)
}

// stage makes the staging folder, or takes over that of an earlier run.
func (o *Output) stage(ctx context.Context) (err error) {
	o.dir = o.stagingPath()
	o.lock, err = o.await(ctx, filepath.Join(o.dir, lockName), o.makeStaging)
	if err != nil && ctx.Err() == nil && o.old != nil && !o.replacesFolder() {
		o.readOnly = err
		return nil
	}
	if err != nil {
		_ = os.Remove(o.dir) // if it is empty
		return err
	}
	if o.root, err = os.OpenRoot(o.dir); err != nil {
		return err
	}
	if err := o.clearLastCommit(); err != nil {
		return err
	}
	if o.options.Replace && o.options.IsDir {
		// Without the label, the folder is only never swept.
		_ = o.root.WriteFile(label, []byte(filepath.Base(o.target)), 0o600)
	}
	return o.takeStock()
}

func (o *Output) makeStaging() error {
	err := os.Mkdir(o.dir, 0o700)
	if err != nil && !errors.Is(err, fs.ErrExist) {
		return cannotWrite(filepath.Dir(o.dir), err)
	}
	if info, err := os.Lstat(o.dir); err == nil && (!info.IsDir() || !disk.Owns(info) && disk.CheckWritable(o.dir) != nil) {
		return fmt.Errorf("%s is in the way; remove it", o.dir)
	}
	return nil
}

// clearLastCommit removes what a commit that was killed had taken from the destination.
func (o *Output) clearLastCommit() error {
	names := []string{aside, trash}
	if exists(filepath.Join(o.dir, swapped)) {
		names = append(names, data, swapped)
	}
	for _, name := range names {
		if err := removeAll(filepath.Join(o.dir, name)); err != nil {
			return err
		}
	}
	return nil
}

// takeStock counts what an earlier run wrote, and undoes what it did on its way to a commit.
func (o *Output) takeStock() error {
	if !exists(o.Temp()) {
		return nil
	}
	return filepath.WalkDir(o.Temp(), func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		info, err := d.Info()
		switch {
		case err != nil:
			return err
		case d.IsDir():
			return nil
		case !d.Type().IsRegular() || disk.HasOtherNames(info):
			return os.Remove(path) // a write to it would change another file
		}
		o.held += disk.Used(info)
		o.resumed = true
		if info.Mode()&0o600 != 0o600 {
			return disk.Chmod(path, info.Mode()|0o600)
		}
		return nil
	})
}

func (o *Output) removeStaging() {
	if o.lock == nil {
		return
	}
	if err := removeStaging(o.dir, o.lock); err != nil {
		o.warn("could not remove %s: %v", o.dir, err)
	}
	o.lock = nil
}

// removeStaging removes a staging folder and releases its lock. The mark of a swap goes
// only after the data that it speaks of.
func removeStaging(dir string, held *lock) (err error) {
	for _, name := range []string{data, aside, trash, swapped, label} {
		if err == nil {
			err = removeAll(filepath.Join(dir, name))
		}
	}
	held.release()
	_ = os.Remove(dir) // unless the next writer has it by now
	return err
}

// earlierReplaces lists the staging folders that runs have left beside the destination
// while they were replacing it.
func (o *Output) earlierReplaces() (dirs []string) {
	parent := filepath.Dir(o.target)
	entries, _ := os.ReadDir(parent)
	for _, e := range entries {
		if !e.IsDir() || !strings.HasPrefix(e.Name(), prefix) {
			continue
		}
		dir := filepath.Join(parent, e.Name())
		if info, err := os.Lstat(filepath.Join(dir, label)); err != nil || !info.Mode().IsRegular() || info.Size() != int64(len(filepath.Base(o.target))) {
			continue
		}
		name, _ := os.ReadFile(filepath.Join(dir, label))
		if string(name) == filepath.Base(o.target) {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// restoreAside puts back a destination that a killed run had moved aside.
func (o *Output) restoreAside() {
	if !o.options.Replace || exists(o.target) {
		return
	}
	for _, dir := range o.earlierReplaces() {
		_ = disk.RenameNoReplace(filepath.Join(dir, aside), o.target) // few have one
	}
}

// sweep removes what earlier replaces left. Otherwise a folder that follows a model would
// gain a copy of it with each version that was interrupted.
func (o *Output) sweep() {
	for _, dir := range o.earlierReplaces() {
		held, _ := tryLock(filepath.Join(dir, lockName))
		if held != nil {
			_ = removeStaging(dir, held) // the next sweep tries again
		}
	}
}

// removeAll is os.RemoveAll for a tree that may have read-only folders.
func removeAll(path string) error {
	if os.RemoveAll(path) == nil {
		return nil
	}
	_ = filepath.WalkDir(path, func(dir string, d fs.DirEntry, err error) error {
		if err == nil && d.IsDir() {
			_ = os.Chmod(dir, 0o700)
		}
		return nil
	})
	return os.RemoveAll(path)
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func isDir(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.IsDir()
}
