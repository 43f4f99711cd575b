package disk

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/windows"
)

func exchange(_, _ string) error { return errors.ErrUnsupported }

func checkWritable(string) error { return nil }

// IsMount reports whether path is the root of a volume, or a folder at which one is mounted.
func IsMount(path string) bool {
	info, err := os.Lstat(path)
	return filepath.Dir(path) == path || err == nil && info.IsDir() && info.Mode()&fs.ModeIrregular != 0
}

// IsCrossDevice reports whether a rename failed because it would leave a volume.
func IsCrossDevice(err error) bool { return errors.Is(err, windows.ERROR_NOT_SAME_DEVICE) }

// HasOtherNames reports false, since a FileInfo does not say.
func HasOtherNames(fs.FileInfo) bool { return false }

// Owns reports true: what may be done shows when it is tried.
func Owns(fs.FileInfo) bool { return true }

// Umask returns nil: Windows has none.
func Umask() *uint32 { return nil }

// HasDefaultACL reports true: a folder's ACL decides who may use what is made in it.
func HasDefaultACL(string) bool { return true }

// CopyAccess does nothing: what is made takes the ACL of its folder.
func CopyAccess(_, _ string, _ fs.FileMode) error { return nil }

// Chmod does nothing, likewise.
func Chmod(string, fs.FileMode) error { return nil }
