package blockstore

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// readAt fills buf from the file at path, or fails with io.EOF. Unlike os.Open,
// it lets the file be renamed or deleted meanwhile.
func readAt(path string, buf []byte, offset int64) error {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return err
	}
	const share = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	h, err := windows.CreateFile(name, windows.GENERIC_READ, share, nil, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err != nil {
		return &fs.PathError{Op: "open", Path: path, Err: err}
	}
	f := os.NewFile(uintptr(h), path)
	defer f.Close()
	if info, err := f.Stat(); err == nil && !info.Mode().IsRegular() {
		return fs.ErrNotExist
	}
	_, err = f.ReadAt(buf, offset)
	return err
}

// isGone reports whether err means that a path no longer leads to a regular file.
func isGone(err error) bool { return errors.Is(err, fs.ErrNotExist) }

// lastChange returns when a file was last written.
func lastChange(path string) (time.Time, error) {
	info, err := os.Stat(path)
	if err != nil {
		return time.Time{}, err
	}
	return info.ModTime(), nil
}
