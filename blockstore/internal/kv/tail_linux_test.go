package kv

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/tensorswap/tswap/internal/system/disk"
)

func TestALongWriteClaimsAheadOnlyUntilItsSyncAndWhileThereIsRoom(t *testing.T) {
	const logSize = 64 << 20
	free := uint64(256 * logSize)
	db, err := Open(t.TempDir(), Options{Free: func() uint64 { return free }})
	must(t, err)
	defer func() { must(t, db.Close()) }()
	rng := rand.NewChaCha8([32]byte{})
	var values [][]byte
	write := func(n int) {
		for range n {
			value := make([]byte, 1<<20+rng.Uint64()%(64<<10))
			_, _ = rng.Read(value)
			must(t, db.Put(fmt.Append(nil, len(values)), value, 0))
			must(t, db.Flush())
			values = append(values, value)
		}
	}
	wantAhead := func(want bool, when string) {
		t.Helper()
		db.committing.Lock()
		defer db.committing.Unlock()
		info, err := db.logFile.Stat()
		must(t, err)
		if unused := disk.Used(info) - db.log.used; unused > 2*disk.HugePage != want || unused < 0 {
			t.Fatalf("%s, the log has %d bytes that it does not use", when, unused)
		}
	}
	for range 2 {
		write(6)
		wantAhead(false, "in a short write")
		write(6)
		wantAhead(true, "in a long write")
		must(t, db.Sync())
		wantAhead(false, "after a sync")
	}
	write(50)
	wantAhead(true, "in the next log")
	must(t, db.Sync())
	db.committing.Lock()
	free = roomyLogs * logSize
	db.committing.Unlock()
	write(12)
	wantAhead(false, "on a disk with little room")
	for i, want := range values {
		if got, err := db.Get(fmt.Append(nil, i), nil); !bytes.Equal(got, want) {
			t.Fatalf("value %d of %d: %v", i, len(values), err)
		}
	}
}
