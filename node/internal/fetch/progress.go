package fetch

import (
	"fmt"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/session"
)

// The gap between two reports is a tenth of the time so far, within these bounds. A short
// call moves smoothly, and a long one is not woken for steps too small to see.
const (
	minReportGap = 100 * time.Millisecond
	maxReportGap = time.Second
)

// Progress is node.Progress.
type Progress struct {
	Done  int64
	Total int64
	Peers int
	Note  string
}

func (f *Fetch) progress() Progress {
	info := f.Info()
	p := Progress{Done: info.Done, Total: max(info.Total, 0), Peers: info.Connected}
	if p.Total > 0 {
		p.Total = max(p.Total, p.Done)
	}
	if p.Peers == 0 {
		p.Note = f.capped()
	}
	for _, source := range info.Sources {
		if source.Throttled > 0 {
			p.Note = fmt.Sprintf("%s limits strangers to %s/s; its operator can name this node with --peer",
				source.ID, humanize.Bytes(uint64(source.Throttled)))
		}
	}
	if f.AwaitsOutput.Load() {
		p.Note = "waiting for another download to the same output"
	}
	if info.State == session.Paused {
		p.Note = fmt.Sprintf("paused; `tswap sessions resume %d` goes on", info.ID)
	}
	return p
}

// Report passes the current progress to a callback at intervals, unless that is nil.
// Calling stop sends one last report, and waits for it.
func Report(to func(Progress), current func() Progress) (stop func()) {
	if to == nil {
		return func() {}
	}
	done := make(chan struct{})
	var reporting sync.WaitGroup
	reporting.Go(func() {
		began := time.Now()
		timer := time.NewTimer(minReportGap)
		defer timer.Stop()
		for {
			select {
			case <-timer.C:
				to(current())
				timer.Reset(min(max(time.Since(began)/10, minReportGap), maxReportGap))
			case <-done:
				to(current())
				return
			}
		}
	})
	return sync.OnceFunc(func() {
		close(done)
		reporting.Wait()
	})
}
