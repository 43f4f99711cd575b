package blockstore

import (
	"errors"
	"io/fs"
	"os"
	"time"

	"golang.org/x/sys/windows"
)

// file is open for reading.
type file struct{ *os.File }

// openFile, unlike os.Open, lets the file be renamed or deleted meanwhile.
func openFile(path string) (*file, error) {
	name, err := windows.UTF16PtrFromString(path)
	if err != nil {
		return nil, err
	}
	const share = windows.FILE_SHARE_READ | windows.FILE_SHARE_WRITE | windows.FILE_SHARE_DELETE
	h, err := windows.CreateFile(name, windows.GENERIC_READ, share, nil, windows.OPEN_EXISTING, windows.FILE_FLAG_BACKUP_SEMANTICS, 0)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	f := &file{os.NewFile(uintptr(h), path)}
	if info, err := f.Stat(); err == nil && !info.Mode().IsRegular() {
		f.close()
		return nil, fs.ErrNotExist
	}
	return f, nil
}

func (f *file) close() { _ = f.Close() } // only read

// readAt fills buf, or fails with io.EOF.
func (f *file) readAt(buf []byte, offset int64) error {
	_, err := f.ReadAt(buf, offset)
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
