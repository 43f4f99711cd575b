package kv

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

// cachedShare returns how much of some logs is in the page cache.
func cachedShare(t *testing.T, db *DB, first, last uint32) float64 {
	cached, all := 0, 0
	for id := first; id <= last; id++ {
		f, err := os.Open(logPath(db.dir, id))
		must(t, err)
		info, err := f.Stat()
		must(t, err)
		mapped, err := unix.Mmap(int(f.Fd()), 0, int(info.Size()), unix.PROT_READ, unix.MAP_SHARED)
		must(t, err)
		pages := make([]byte, len(mapped)/os.Getpagesize()+1)
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
			t.Fatal(errno)
		}
		cached, all = cached+bytes.Count(pages, []byte{1}), all+len(pages)
		must(t, unix.Munmap(mapped))
		must(t, f.Close())
	}
	return float64(cached) / float64(all)
}

func TestALongWriteKeepsOnlyItsStartCached(t *testing.T) {
	db := open(t, Options{Memory: cacheShare * 20 << 20}) // two logs and a half
	var fs unix.Statfs_t
	must(t, unix.Statfs(db.dir, &fs))
	if fs.Type != unix.EXT4_SUPER_MAGIC && fs.Type != unix.XFS_SUPER_MAGIC {
		t.Skip("the temporary folder is on neither ext4 nor XFS, so its cache may take no hints")
	}
	rng := rand.NewChaCha8([32]byte{})
	var values [][]byte
	fill := func(logs uint32) (first uint32) {
		for first = db.log.id; db.log.id < first+logs; {
			value := make([]byte, 1<<20)
			_, _ = rng.Read(value)
			must(t, db.Put(fmt.Append(nil, len(values)), value, 0))
			must(t, db.Flush())
			values = append(values, value)
		}
		must(t, db.Sync())
		db.evicting.Wait()
		return first
	}
	first := fill(6)
	if start, rest := cachedShare(t, db, first, first+1), cachedShare(t, db, first+2, first+5); start < 0.5 || rest > 0.5 {
		t.Errorf("%.2f of the first two logs is cached, and %.2f of the rest", start, rest)
	}
	next := fill(2)
	if short := cachedShare(t, db, next, next+1); short < 0.5 {
		t.Errorf("only %.2f of a short write that came next is cached", short)
	}
	for i, want := range values {
		if got, err := db.Get(fmt.Append(nil, i), nil); !bytes.Equal(got, want) {
			t.Fatalf("value %d of %d: %v", i, len(values), err)
		}
	}
}
