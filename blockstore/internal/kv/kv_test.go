package kv

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, o Options) *DB {
	t.Helper()
	o.Free = func() uint64 { return 1 << 30 }
	db, err := Open(t.TempDir(), o)
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return db
}

// Compact deletes logs by what Info says, and Sync syncs by the tails. This is
// the test that a new version of Badger must pass.
func TestKnowsWhereBadgerWrites(t *testing.T) {
	db, rng := open(t, Options{}), rand.NewChaCha8([32]byte{})
	values := map[string][]byte{}
	for i := range 6000 {
		size := 1000
		if i%100 == 0 {
			size = 1020 + int(rng.Uint64()%(700<<10))
		}
		key, value := fmt.Sprint("key", i), make([]byte, size)
		_, _ = rng.Read(value)
		values[key] = value
		must(t, db.Put([]byte(key), value, 0))
	}
	must(t, db.Sync())
	found, err := scanFolder(db.dir)
	must(t, err)
	if db.log.id < 3 || db.wal.id < 2 || found.lastLog != db.log.id || found.lastWAL != db.wal.id {
		t.Fatalf("following log %d and WAL %d; Badger is at %d and %d", db.log.id, db.wal.id, found.lastLog, found.lastWAL)
	}
	logs := map[uint32][]byte{}
	for id := range found.logs {
		logs[id], err = os.ReadFile(logPath(db.dir, id))
		must(t, err)
	}
	wal, err := os.ReadFile(walPath(db.dir, db.wal.id))
	must(t, err)
	for used, file := range map[int64][]byte{db.log.used: logs[db.log.id], db.wal.used: wal} {
		if written := len(bytes.TrimRight(file, "\x00")); int64(written) > used+logHeaderSize {
			t.Fatalf("counted %d bytes; Badger wrote %d", used, written)
		}
	}
	seen := 0
	must(t, db.Scan(t.Context(), nil, func(key []byte, info Info) error {
		value := values[string(key)]
		seen++
		if info.Size != len(value) || isLogged(len(value)) && !bytes.Contains(logs[info.Log], value[:64]) {
			return fmt.Errorf("%s has %d bytes, and is not as %+v says", key, len(value), info)
		}
		return nil
	}))
	if seen != len(values) {
		t.Fatalf("scanned %d of %d keys", seen, len(values))
	}
}

func TestReadyingALogsPagesOverwritesNoValue(t *testing.T) {
	db, rng := open(t, Options{}), rand.NewChaCha8([32]byte{})
	var values [][]byte
	for primed := 0; primed < 40; {
		// Short commits take the log past what long ones have readied.
		value := make([]byte, logThreshold+rng.Uint64()%[]uint64{100, 900 << 10, 3 << 20}[rng.Uint64()%3])
		_, _ = rng.Read(value)
		before := db.log.primed
		must(t, db.Put(fmt.Append(nil, len(values)), value, 0))
		must(t, db.Flush())
		values = append(values, value)
		if db.log.primed > before {
			primed++
		}
	}
	for i, want := range values {
		if got, err := db.Get(fmt.Append(nil, i), nil); !bytes.Equal(got, want) {
			t.Fatalf("value %d of %d: %v", i, len(values), err)
		}
	}
}

func TestCompactorsStartOnceThereAreTablesToMerge(t *testing.T) {
	db := open(t, Options{})
	if n := db.badger.Opts().NumCompactors; n != 0 {
		t.Fatalf("an empty database runs %d compactors", n)
	}
	value, keys := make([]byte, 1000), (minTablesToCompact+2)*memtableSize/1000
	for i := range keys {
		must(t, db.Put(fmt.Append(nil, i), value, 0))
	}
	must(t, db.Sync())
	if db.badger.Opts().NumCompactors == 0 {
		t.Fatalf("no compactor runs beside %d tables", len(db.badger.Tables()))
	}
	for i := range keys {
		must(t, db.Check(fmt.Append(nil, i)))
	}
}

func TestCommitsTheQueueUnasked(t *testing.T) {
	wrote := make(chan struct{}, 1)
	db := open(t, Options{Fault: func(op string) error {
		if op == "write" {
			wrote <- struct{}{}
		}
		return nil
	}})
	must(t, db.Put([]byte("key"), []byte("value"), 0))
	select {
	case <-wrote:
	case <-time.After(time.Minute):
		t.Fatal("the value is still in the queue")
	}
}

func TestADeletionOvertakesEveryQueuedValue(t *testing.T) {
	db, key := open(t, Options{}), []byte("key")
	must(t, db.Put(key, []byte("first"), 0))
	must(t, db.Put(key, []byte("second"), 0))
	must(t, db.Commit(Change{Key: key, Delete: true}))
	must(t, db.Sync())
	if value, err := db.Get(key, nil); !errors.Is(err, ErrNotFound) {
		t.Fatalf("got %q, %v", value, err)
	}
}

func TestAnUnreadablePageIsAnError(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows does not let a mapped file be cut short")
	}
	db, key := open(t, Options{}), []byte("key")
	must(t, db.Put(key, make([]byte, 1<<20), 0))
	must(t, db.Sync())
	must(t, os.Truncate(logPath(db.dir, db.log.id), 4096)) // reading past it raises SIGBUS
	if _, err := db.Get(key, nil); !errors.Is(err, ErrCorrupt) {
		t.Fatalf("got %v", err)
	}
}

func TestLacksNoKeyThatIsThere(t *testing.T) {
	dir := t.TempDir()
	key := func(kind string, i int) []byte { return fmt.Append(nil, kind, i) }
	db, err := Open(dir, Options{})
	must(t, err)
	for i := range 3 * scanPage {
		must(t, db.Put(key("old", i), []byte("value"), 0))
	}
	must(t, db.Close())

	db, err = Open(dir, Options{})
	must(t, err)
	defer func() { must(t, db.Close()) }()
	// Writes go on while the filter is being filled.
	written := 0
	for ; !db.Lacks([]byte("absent")) || written < 100; written++ {
		must(t, db.Put(key("queued", written), nil, 0))
		must(t, db.Commit(Change{Key: key("committed", written)}))
	}
	for kind, count := range map[string]int{"old": 3 * scanPage, "queued": written, "committed": written} {
		for i := range count {
			if db.Lacks(key(kind, i)) {
				t.Fatalf("it lacks %s", key(kind, i))
			}
		}
	}
}
