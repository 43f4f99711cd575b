// Package disk holds the file operations whose system calls differ between
// Linux, macOS and Windows, and the durable writes built from them.
package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// HugePage is the largest piece in which Linux caches a file.
const HugePage = 2 << 20

// Free returns how many bytes an ordinary user may still write on the file
// system that holds path, which must exist.
func Free(path string) (uint64, error) {
	n, err := free(path)
	if err != nil {
		return 0, &fs.PathError{Op: "measure free space", Path: path, Err: err}
	}
	return n, nil
}

// Allocate grows f to size bytes, and claims the space at once where the system
// can, so that a full disk shows before the writing starts. It never shrinks f
// or changes the bytes in it.
func Allocate(f *os.File, size int64) error {
	info, err := f.Stat()
	if err != nil || size == 0 {
		return err
	}
	if err := Reserve(f, 0, size); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	if info.Size() >= size {
		return nil
	}
	return f.Truncate(size)
}

// Reserve claims the space for n bytes of f from off, growing f if it must, so
// that writing them cannot meet a full disk. It fails with errors.ErrUnsupported
// where the system cannot.
func Reserve(f *os.File, off, n int64) error {
	if err := reserve(f, off, n); err != nil {
		return &fs.PathError{Op: "allocate", Path: f.Name(), Err: err}
	}
	return nil
}

// RenameNoReplace renames a file or folder unless newPath exists, and then
// fails with fs.ErrExist. Where the file system has no such rename, a file is
// still safe; a folder is checked for just before.
func RenameNoReplace(oldPath, newPath string) error {
	err := renameNoReplace(oldPath, newPath)
	if errors.Is(err, errors.ErrUnsupported) {
		return renameChecked(oldPath, newPath)
	}
	if err != nil {
		return &os.LinkError{Op: "rename", Old: oldPath, New: newPath, Err: err}
	}
	return nil
}

func renameChecked(oldPath, newPath string) error {
	if info, err := os.Lstat(oldPath); err == nil && info.Mode().IsRegular() && os.Link(oldPath, newPath) == nil {
		return os.Remove(oldPath)
	}
	if _, err := os.Lstat(newPath); err == nil {
		return &os.LinkError{Op: "rename", Old: oldPath, New: newPath, Err: fs.ErrExist}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return os.Rename(oldPath, newPath)
}

// SyncExisting makes durable what others have written to a file. It does nothing
// where a reader may not sync, as on Windows and on read-only file systems.
func SyncExisting(path string) error {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return err
	}
	err = f.Sync()
	if !errors.Is(err, syscall.EIO) && !IsFull(err) {
		err = nil
	}
	return errors.Join(err, f.Close())
}

// WriteFile replaces path durably: after a crash it holds the old bytes or the
// new. The file gets exactly perm, whatever the umask.
func WriteFile(path string, data []byte, perm fs.FileMode) error {
	dir := filepath.Dir(path)
	f, err := os.CreateTemp(dir, ".tswap-*.tmp")
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err == nil {
		err = f.Chmod(perm)
	}
	if err == nil {
		err = f.Sync()
	}
	err = errors.Join(err, f.Close())
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return SyncDir(dir)
}
