//go:build unix

package blockstore

import (
	"errors"
	"io"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"
)

// file is open for reading. To open, read and close it takes three system calls, where
// package os makes eight.
type file struct {
	fd   int
	path string
}

// openFile never waits for a FIFO's writer.
func openFile(path string) (*file, error) {
	fd, err := -1, error(unix.EINTR)
	for errors.Is(err, unix.EINTR) {
		fd, err = unix.Open(path, unix.O_RDONLY|unix.O_NONBLOCK|unix.O_NOCTTY|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return &file{fd, path}, nil
}

func (f *file) close() { _ = unix.Close(f.fd) } // only read

// readAt fills buf, or fails with io.EOF.
func (f *file) readAt(buf []byte, offset int64) error {
	for len(buf) > 0 {
		switch n, err := unix.Pread(f.fd, buf, offset); {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return &fs.PathError{Op: "read", Path: f.path, Err: err}
		case n == 0:
			return io.EOF
		default:
			buf, offset = buf[n:], offset+int64(n)
		}
	}
	return nil
}

// lastChange returns when a file was last written, renamed or replaced.
func lastChange(path string) (time.Time, error) {
	var st unix.Stat_t
	err := unix.Stat(path, &st)
	return time.Unix(st.Ctim.Unix()), err
}

// isGone reports whether err means that a path no longer leads to a regular file.
func isGone(err error) bool {
	var errno unix.Errno
	errors.As(err, &errno)
	switch errno {
	case unix.ENOENT, unix.ENOTDIR, unix.ELOOP, unix.EISDIR, unix.ESPIPE, unix.ENXIO:
		return true
	default:
		return false
	}
}
