package disk

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// slowFile takes a second over each sync, and then fails with err.
type slowFile struct {
	syncs int
	err   error
}

func (f *slowFile) Sync() error {
	time.Sleep(time.Second)
	f.syncs++
	return f.err
}

func TestASyncerRunsOneSyncAtATimeAndHoldsNoWriterUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Syncer
		f, began := &slowFile{}, time.Now()
		s.Wrote(f, minGap-1)
		if s.Wait() != nil || f.syncs != 0 {
			t.Fatal("a short write was synced")
		}
		for range 5 {
			s.Wrote(f, minGap)
		}
		if time.Since(began) > 0 {
			t.Error("a writer waited")
		}
		if err := s.Wait(); err != nil || f.syncs != 1 {
			t.Errorf("%d syncs, and %v", f.syncs, err)
		}
		s.Wrote(f, 1)
		if s.Wait() != nil || f.syncs != 2 {
			t.Error("what was written during a sync was forgotten")
		}
	})
}

func TestTheGapsBetweenSyncsGrowWithTheWriteUpToALimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Syncer
		f, gaps, last := &slowFile{}, []int{}, 0
		for mib := 1; mib <= 4096; mib++ {
			s.Wrote(f, 1<<20)
			if s.Wait() == nil && f.syncs > len(gaps) {
				gaps, last = append(gaps, mib-last), mib
			}
		}
		if gaps[0] != 8 || gaps[len(gaps)-1] != 128 || !slices.IsSorted(gaps) {
			t.Errorf("MiB between syncs: %v", gaps)
		}
	})
}

func TestASyncerKeepsItsFirstError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var s Syncer
		for _, step := range []struct{ fails, want error }{
			{os.ErrClosed, nil}, // nothing was synced, so nothing was lost
			{syscall.EIO, syscall.EIO},
			{nil, syscall.EIO},
			{syscall.ENOSPC, syscall.EIO},
		} {
			s.Wrote(&slowFile{err: step.fails}, minGap)
			if err := s.Wait(); !errors.Is(err, step.want) {
				t.Errorf("after %v: %v, want %v", step.fails, err, step.want)
			}
		}
	})
}
