package blockstore

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
)

// Each flip hits a block in the middle of the last value log, whose tail Badger
// on its own would cut off on opening, and again on collecting.
func TestAFlippedBitCostsOneBlock(t *testing.T) {
	t.Parallel()
	const framing = 2 + 1 + 2 + 10 + 36 + 8 // flags, lengths, expiry, key, version
	offsets := []int64{0, 1234, 4999, 5000, 5004}
	for i := int64(1); i <= framing; i += 6 {
		offsets = append(offsets, -i)
	}
	rng := rand.New(rand.NewPCG(1, 1))
	for i, offset := range append(offsets, -framing+2, -framing+3) {
		dir, bs := t.TempDir(), rawBlocks(1, 8, 5000)
		s := open(t, dir, Options{})
		for _, b := range bs { // one commit each, to fix their order
			write(t, s, b)
			must(t, s.db.Flush())
		}
		add(t, s, bs...)
		write(t, s, rawBlock(2, 200_000))
		must(t, s.Close())
		path, start := locate(t, dir, "*.vlog", bs[3])
		flip(t, path, start+offset, rng.IntN(8))

		s = open(t, dir, Options{})
		if i%2 == 0 {
			_, err := s.Read(bs[3].cid, nil)
			wantErr(t, err, ErrNotFound, ErrCorrupt)
		}
		_, err := s.GC(t.Context())
		must(t, err)
		if _, err := os.Stat(path); err == nil {
			t.Fatal("GC did not rewrite the log")
		}
		wantGone(t, s, bs[3])
		wantHeld(t, s, bs[:3]...)
		wantHeld(t, s, bs[4:]...)
		must(t, s.Close())
	}
}

func TestWritingMendsADamagedBlock(t *testing.T) {
	for pattern, b := range map[string]block{"*.vlog": rawBlock(1, 100_000), "*.sst": rawBlock(2, 100)} {
		dir := t.TempDir()
		s := open(t, dir, Options{})
		write(t, s, b)
		must(t, s.Close())
		path, start := locate(t, dir, pattern, b)
		flip(t, path, start+50, 0)
		s = open(t, dir, Options{})
		write(t, s, b)
		must(t, s.Close())
		wantHeld(t, open(t, dir, Options{}), b)
	}
}

func TestFallsBackOnAFileWhenBadgersCopyIsDamaged(t *testing.T) {
	dir, b := t.TempDir(), rawBlock(1, 100)
	s := open(t, dir, Options{})
	write(t, s, b)
	refer(t, s, filepath.Join(t.TempDir(), "f"), b)
	must(t, s.Close())
	path, start := locate(t, dir, "*.sst", b)
	flip(t, path, start, 0)
	s = open(t, dir, Options{})
	wantHeld(t, s, b)
	if stored, err := s.Begin().Stored(b.cid); stored || err != nil {
		t.Fatalf("stored: %v, %v", stored, err)
	}
}

func TestOpensWhateverBecameOfItsLogs(t *testing.T) {
	bs := rawBlocks(1, 4, 50_000)
	for name, c := range map[string]struct {
		do   func(dir, log string) error
		left int
	}{
		"a flipped header": {func(_, log string) error { flip(t, log, 3, 1); return nil }, 4},
		"cut short":        {func(_, log string) error { return os.Truncate(log, 120_000) }, 2},
		"emptied":          {func(_, log string) error { return os.Truncate(log, 0) }, 0},
		"deleted":          {func(_, log string) error { return os.Remove(log) }, 0},
		"empty new files": {func(dir, _ string) error {
			return errors.Join(os.WriteFile(filepath.Join(dir, badgerDir, "00007.mem"), nil, 0o600),
				os.WriteFile(filepath.Join(dir, badgerDir, "000009.vlog"), nil, 0o600))
		}, 4},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			s := open(t, dir, Options{})
			write(t, s, bs...)
			must(t, s.Close())
			log, _ := locate(t, dir, "*.vlog", bs[0])
			must(t, c.do(dir, log))

			s = open(t, dir, Options{})
			write(t, s, rawBlocks(2, 4, 50_000)...) // where the lost blocks may have been
			must(t, s.Sync())
			left := 0
			for _, b := range bs {
				if got, err := s.Read(b.cid, nil); err == nil && bytes.Equal(got, b.data) {
					left++
				} else {
					wantErr(t, err, ErrNotFound, ErrCorrupt)
				}
			}
			if left != c.left {
				t.Fatalf("%d blocks are left, want %d", left, c.left)
			}
			add(t, s, bs...)
			wantHeld(t, s, bs...)
		})
	}
}

// The failure point moves through a whole workload.
func TestNothingIsAcknowledgedPastAFailedWriteOrSync(t *testing.T) {
	t.Parallel()
	for _, op := range []string{"write", "sync"} {
		for point := int64(1); ; point++ {
			dir := t.TempDir()
			var calls atomic.Int64
			var mended atomic.Bool
			o := smallDisk()
			o.kv.Fault = func(asked string) error {
				if asked == op && calls.Add(1) >= point && !mended.Load() {
					return syscall.EIO
				}
				return nil
			}
			s := open(t, dir, o)
			var acknowledged []block
			var err error
			for round := 0; round < 2 && err == nil; round++ {
				write(t, s, rawBlock(round, 300_000))
				bs := rawBlocks(round+1, 3, 100_000)
				_, err = tryAdd(s, bs...)
				if err == nil {
					acknowledged = append(acknowledged, bs...)
					_, err = s.GC(t.Context())
				}
			}
			if err == nil && calls.Load() < point {
				if point < 4 {
					t.Fatalf("only %d of %s", point-1, op)
				}
				break
			}
			wantErr(t, err, syscall.EIO)
			wantHeld(t, s, acknowledged...)

			mended.Store(true)
			more := rawBlocks(9, 2, 100_000)
			if _, err := tryAdd(s, more...); op == "sync" {
				wantErr(t, err, syscall.EIO)
			} else {
				must(t, err)
				acknowledged = append(acknowledged, more...)
			}
			if err := s.Close(); (err != nil) != (op == "sync") {
				t.Fatalf("close after a failed %s: %v", op, err)
			}
			s = open(t, dir, Options{})
			wantHeld(t, s, acknowledged...)
			must(t, s.Close())
		}
	}
}

func TestWritesHeldUpByAFullDiskGoInOnceThereIsRoom(t *testing.T) {
	var full atomic.Bool
	var o Options
	o.kv.Fault = func(op string) error {
		if op == "write" && full.Load() {
			return ErrFull
		}
		return nil
	}
	dir, bs := t.TempDir(), rawBlocks(1, 12, 1<<20)
	s := open(t, dir, o)
	full.Store(true)
	j, accepted := s.Begin(), 0
	for ; accepted < len(bs) && j.Write(bs[accepted].cid, bs[accepted].data) == nil; accepted++ {
	}
	if accepted == 0 || accepted == len(bs) {
		t.Fatalf("the queue took %d blocks", accepted)
	}
	wantErr(t, s.Pin(Pin{CID: bs[0].cid}), ErrFull)
	wantHeld(t, s, bs[:accepted]...)
	full.Store(false)
	must(t, s.Close())
	wantHeld(t, open(t, dir, Options{}), bs[:accepted]...)
}
