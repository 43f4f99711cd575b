package kv

import (
	"errors"
	"os"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// tail follows a file that Badger is appending to.
type tail struct {
	id      uint32
	used    int64 // at least what has been written
	claimed int64
	primed  int64
	bulkEnd int64 // the end of what was claimed on a guess; zero if nothing was
	written int64 // write-back has been started up to here
}

// claimAhead keeps small commits from each paying for a claim.
const claimAhead = 64 << 10

// claim allocates the next n bytes of the file at path, where the system can.
func (t *tail) claim(path string, n int64) error {
	if n == 0 || t.used+n+logHeaderSize <= t.claimed {
		return nil
	}
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	if err != nil {
		return err
	}
	end := t.used + n + claimAhead
	err = disk.Reserve(f, t.claimed, end-t.claimed)
	if err == nil || errors.Is(err, errors.ErrUnsupported) {
		t.claimed, err = end, nil
	}
	return Explain(errors.Join(err, f.Close()))
}

// prime is claim for a long write. It also readies the huge pages that the write will
// enter, which is safe only because used is never short of the truth.
func (t *tail) prime(f *os.File, n int64) error {
	if err := t.claim(f.Name(), n+disk.HugePage); err != nil {
		return err
	}
	end := logHeaderSize + t.used
	t.primed = max(t.primed, hugePageAbove(end))
	for ; t.primed < end+n; t.primed += disk.HugePage {
		disk.Prime(f, t.primed)
	}
	return nil
}

// To claim space, a file system may have to read its maps, and on a drive that is busy
// syncing each read can take a tenth of a second. So once minUnsynced bytes have been logged
// without a sync, bulkFactor times as many are claimed at once, if roomyLogs logs fit
// on the disk. The next sync gives back what was not used.
const (
	minUnsynced = 8 << 20
	bulkFactor  = 8
	roomyLogs   = 4
)

// claimInBulk tries to claim room for a write of n bytes that starts as late as last, unless
// there is room for it now.
func (t *tail) claimInBulk(f *os.File, n, last int64) {
	n += disk.HugePage
	if t.used+n+logHeaderSize > t.claimed {
		t.bulkEnd = last + n + claimAhead
		if t.claim(f.Name(), max(last-t.used, 0)+n) != nil {
			t.trim(f) // a quota may have run out, which the write itself need not meet
		}
	}
}

// trim gives back what claimInBulk claimed beyond the huge page that is being filled. Like
// prime, it is safe only because used is never short of the truth.
func (t *tail) trim(f *os.File) {
	keep := max(t.primed, hugePageAbove(logHeaderSize+t.used))
	if t.bulkEnd > keep {
		disk.Release(f, keep, t.bulkEnd-keep)
		t.claimed = min(t.claimed, keep)
	}
	t.bulkEnd = 0
}

func hugePageAbove(n int64) int64 { return (n + disk.HugePage - 1) &^ (disk.HugePage - 1) }
