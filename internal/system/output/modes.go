package output

import (
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// SetExecutable has Commit make a file executable for those who may read it.
func (o *Output) SetExecutable(path string) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.executable[path] = true
}

func withExecute(mode fs.FileMode) fs.FileMode { return mode | mode&0o444>>2 }

// setNewMode gives a new file or folder the mode that it would have had from a process with
// the output's umask. A folder stays open to its owner, who has yet to fill it.
func (o *Output) setNewMode(path string, executable bool) error {
	if o.options.Umask == nil && !executable {
		return nil
	}
	info, err := os.Lstat(path)
	if err != nil {
		return err
	}
	mode := info.Mode()
	if o.options.Umask != nil && !disk.HasDefaultACL(filepath.Dir(path)) {
		allowed := fs.ModePerm &^ fs.FileMode(*o.options.Umask)
		if info.IsDir() {
			mode = mode&^fs.ModePerm | allowed | 0o700
		} else {
			mode = allowed & 0o666
		}
	}
	if executable {
		mode = withExecute(mode)
	}
	if mode == info.Mode() {
		return nil
	}
	return disk.Chmod(path, mode)
}

// setFolderMode is called before anything is made in a folder, so that its files get the
// group and the ACL that they would at the destination.
func (o *Output) setFolderMode(path string) error {
	old, err := o.meet(path)
	if err != nil {
		return err
	}
	if old != nil && old.IsDir() {
		return disk.CopyAccess(o.inTarget(path), o.inTemp(path), old.Mode()|0o700)
	}
	return o.setNewMode(o.inTemp(path), false)
}

// setFileMode is called once a file is written. One that takes the place of another keeps
// that one's permissions and owner, but never a set-ID bit.
func (o *Output) setFileMode(path string) error {
	if o.met[path] != nil {
		if old, err := os.Stat(o.inTarget(path)); err == nil && old.Mode().IsRegular() {
			mode := old.Mode().Perm()
			if o.executable[path] {
				mode = withExecute(mode)
			}
			return disk.CopyAccess(o.inTarget(path), o.inTemp(path), mode)
		}
	}
	return o.setNewMode(o.inTemp(path), o.executable[path])
}
