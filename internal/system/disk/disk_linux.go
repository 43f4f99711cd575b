package disk

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// StartWriteback asks the system to begin writing n bytes of f from off (to its
// end if n is 0), so that a later Sync has little left to wait for. It is a hint
// and makes nothing durable.
func StartWriteback(f *os.File, off, n int64) {
	_ = control(f, func(fd int) error { // a failed write shows in Sync
		return unix.SyncFileRange(fd, off, n, unix.SYNC_FILE_RANGE_WRITE)
	})
}

var zeros [HugePage]byte

// Prime has the huge page of f at off cached as one piece, by writing zeros over it.
// It is a hint for space that is reserved, holds nothing yet and is about to be written
// through a memory map.
//
// Left alone, Linux takes 32 MiB of each file to work up to huge pages. Each small page
// costs a fault to fill, and an interrupt on the other cores to write out. docs/results.md
// has what this gains.
func Prime(f *os.File, off int64) {
	_ = control(f, func(fd int) error { // small pages that were read ahead are in the way
		return unix.Fadvise(fd, off, HugePage, unix.FADV_DONTNEED)
	})
	_, _ = f.WriteAt(zeros[:], off)
}

// Gather has the huge page of f at off cached as one piece, if none of it is cached yet.
// It is a hint for a page that many short writes are about to fill, and halves their cost.
// It reads the page, so f must allow that, and it is only for file systems that read
// unwritten space from no drive or network. docs/results.md has what this gains.
func Gather(f *os.File, off int64) {
	_ = control(f, func(fd int) error {
		var fs unix.Statfs_t
		if err := unix.Fstatfs(fd, &fs); err != nil || fs.Type != unix.EXT4_SUPER_MAGIC && fs.Type != unix.XFS_SUPER_MAGIC {
			return err
		}
		page, err := unix.Mmap(fd, off, HugePage, unix.PROT_READ, unix.MAP_SHARED)
		if err != nil {
			return err
		}
		if unix.Madvise(page, unix.MADV_HUGEPAGE) == nil && unix.Madvise(page, unix.MADV_RANDOM) == nil {
			_ = unix.Madvise(page[:1], unix.MADV_POPULATE_READ)
		}
		return unix.Munmap(page)
	})
}

// Release gives back the space of n bytes of f from off, which were reserved and hold
// nothing. It is a hint, and leaves f's size as it is.
func Release(f *os.File, off, n int64) {
	_ = control(f, func(fd int) error {
		return unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n)
	})
}

func reserve(f *os.File, off, n int64) error {
	return control(f, func(fd int) error { return unix.Fallocate(fd, 0, off, n) })
}

func control(f *os.File, call func(fd int) error) error {
	conn, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var callErr error
	err = conn.Control(func(fd uintptr) {
		for callErr = unix.EINTR; errors.Is(callErr, unix.EINTR); {
			callErr = call(int(fd))
		}
	})
	if err != nil {
		return err
	}
	return callErr
}

func renameNoReplace(oldPath, newPath string) error {
	err := unix.Renameat2(unix.AT_FDCWD, oldPath, unix.AT_FDCWD, newPath, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) { // how NFS and FUSE refuse the flag
		return errors.ErrUnsupported
	}
	return err
}
