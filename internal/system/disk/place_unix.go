//go:build unix

package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

func checkWritable(path string) error {
	err := unix.Faccessat(unix.AT_FDCWD, path, unix.W_OK, unix.AT_EACCESS)
	if errors.Is(err, unix.EACCES) || errors.Is(err, unix.EPERM) || errors.Is(err, unix.EROFS) {
		return err
	}
	return nil // any other failure says nothing of the right to write
}

// IsMount reports whether something is mounted at path, so that no rename can move it or
// reach into it. The path must not end in a symlink.
func IsMount(path string) bool {
	if isMountRoot(path) {
		return true
	}
	// This finds subvolumes too. It does not hold for files, to which an overlay gives
	// the device of their layer.
	var self, parent unix.Stat_t
	if unix.Lstat(path, &self) != nil || unix.Stat(filepath.Dir(path), &parent) != nil {
		return false
	}
	return self.Mode&unix.S_IFMT == unix.S_IFDIR && self.Dev != parent.Dev
}

// IsCrossDevice reports whether a rename failed because it would leave a file system, or
// one layer of an overlay.
func IsCrossDevice(err error) bool { return errors.Is(err, unix.EXDEV) }

// HasOtherNames reports whether a file has more than one hard link.
func HasOtherNames(info fs.FileInfo) bool {
	st, ok := info.Sys().(*syscall.Stat_t)
	return ok && st.Nlink > 1
}

// Owns reports whether this process has an owner's rights over a file.
func Owns(info fs.FileInfo) bool {
	st, ok := info.Sys().(*syscall.Stat_t)
	return !ok || os.Geteuid() == 0 || int(st.Uid) == os.Geteuid()
}

// Umask returns the process's umask. For a moment it sets a strict one, so call it before
// other goroutines make files.
func Umask() *uint32 {
	mask := unix.Umask(0o077)
	unix.Umask(mask)
	return new(uint32(mask))
}

// CopyAccess gives the file or folder at to the owner, group and ACLs of that at from, as
// far as this process may, and then mode. If the group cannot be kept, the one that it has
// instead gets no more than everyone does.
func CopyAccess(from, to string, mode fs.FileMode) error {
	var old unix.Stat_t
	if err := unix.Stat(from, &old); err != nil {
		return &fs.PathError{Op: "stat", Path: from, Err: err}
	}
	err := os.Chown(to, int(old.Uid), int(old.Gid))
	if err != nil {
		err = os.Chown(to, -1, int(old.Gid))
	}
	if errors.Join(err, copyACLs(from, to)) != nil {
		mode &^= 0o070 &^ (mode & 0o007 << 3)
	}
	return Chmod(to, mode)
}

// Chmod is os.Chmod, except that it does nothing on a file system that keeps no modes.
func Chmod(path string, mode fs.FileMode) error {
	err := os.Chmod(path, mode)
	if errors.Is(err, unix.EPERM) || errors.Is(err, errors.ErrUnsupported) {
		return nil
	}
	return err
}
