package disk

import (
	"os"
	"path/filepath"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Memory returns the size of the machine's memory, or 0 if that is unknown.
func Memory() int64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return int64(info.Totalram) * int64(info.Unit) //nolint:gosec // no machine has 8 EiB
}

// Evict takes a synced file out of the page cache, even where a library in this process
// has it mapped. It is a hint, and changes nothing that a read or a mapping sees.
func Evict(path string) {
	f, err := os.Open(path)
	if err != nil {
		return
	}
	defer f.Close()
	_ = control(f, func(fd int) error {
		var (
			fs   unix.Statfs_t
			file unix.Stat_t
		)
		if unix.Fstatfs(fd, &fs) != nil || fs.Type == unix.TMPFS_MAGIC || unix.Fstat(fd, &file) != nil {
			return nil // tmpfs has nowhere to put it but swap
		}
		for _, m := range mappings() {
			// Device numbers and folders do not match under an overlay or a bind mount.
			// Paging out is harmless to whatever is at the address by now.
			if m.Inode == file.Ino && filepath.Base(m.Pathname) == filepath.Base(path) {
				_, _, _ = unix.Syscall(unix.SYS_MADVISE, m.StartAddr, m.EndAddr-m.StartAddr, unix.MADV_PAGEOUT)
			}
		}
		return unix.Fadvise(fd, 0, 0, unix.FADV_DONTNEED) // which passes over mapped pages
	})
}

func mappings() []*procfs.ProcMap {
	self, err := procfs.Self()
	if err != nil {
		return nil
	}
	maps, _ := self.ProcMaps()
	return maps
}
