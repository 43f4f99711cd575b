package kv

import (
	"errors"
	"os"

	"github.com/tensorswap/tswap/internal/disk"
)

// tail follows a file that Badger is appending to.
type tail struct {
	id      uint32
	used    int64 // at least what has been written
	claimed int64
	primed  int64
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
	if err = disk.Reserve(f, t.claimed, end-t.claimed); err == nil || errors.Is(err, errors.ErrUnsupported) {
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
	t.primed = max(t.primed, (end+disk.HugePage-1)&^(disk.HugePage-1))
	for ; t.primed < end+n; t.primed += disk.HugePage {
		disk.Prime(f, t.primed)
	}
	return nil
}
