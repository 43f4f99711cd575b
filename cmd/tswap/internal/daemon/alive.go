package daemon

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/system/repo"
)

// A process may have the repo for hours, so no wait for it has a fixed end. A wait ends
// when that process stops showing signs of life: a daemon answers calls, and any other
// command touches the repo's folder.

const (
	beatInterval = 500 * time.Millisecond
	// minPatience is the least that a silent process is waited for.
	minPatience = 3 * time.Second
	// missedPings is how many pings in a row a daemon must leave unanswered. One would not
	// do: it also runs out when this process is the one that was suspended.
	missedPings = 3
)

// Wait says how to wait for another process that has the repo.
type Wait struct {
	// Timeout is how long that process may show no sign of life.
	Timeout time.Duration
	// Notify, if not nil, is called once if the wait is long. Its error ends the wait.
	Notify func() error
	// Stuck, if not nil, reports whether this process is itself waiting on its input or
	// output. It shows no sign of life meanwhile, since the other end of that pipe may be
	// what waits for the repo.
	Stuck func() bool
}

func (w Wait) patience() time.Duration { return max(w.Timeout, minPatience) }

// everyBeat calls f now and at each beatInterval, until stop is called.
func everyBeat(f func()) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	f()
	running.Go(func() {
		for {
			select {
			case <-time.After(beatInterval):
				f()
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}
}

// showLife touches the repo's folder until stop is called. That takes no room on a full disk.
func showLife(dir repo.Dir, stuck func() bool) (stop func()) {
	return everyBeat(func() {
		if stuck == nil || !stuck() {
			_ = os.Chtimes(string(dir), time.Time{}, time.Now())
		}
	})
}

// silence measures how long a repo's folder has gone untouched, by this process's clock.
type silence struct {
	dir     repo.Dir
	touched time.Time
	since   time.Time
}

func newSilence(dir repo.Dir) *silence {
	s := &silence{dir: dir, since: time.Now()}
	if info, err := os.Stat(string(dir)); err == nil {
		s.touched = info.ModTime()
	}
	return s
}

func (s *silence) length() time.Duration {
	info, err := os.Stat(string(s.dir))
	if err == nil && !info.ModTime().Equal(s.touched) {
		s.touched = info.ModTime()
		s.since = time.Now()
	}
	return time.Since(s.since)
}

// errSilent returns the error for a wait that has run out. why is the last error in looking
// for a daemon.
func errSilent(dir repo.Dir, waited time.Duration, why error) error {
	if errors.Is(why, context.DeadlineExceeded) {
		return errFrozen(dir, waited)
	}
	if errors.Is(why, control.ErrNoToken) {
		return fmt.Errorf("the daemon on %s cannot be called, because %w; restart it", dir, why)
	}
	return fmt.Errorf("another process has %s, and has shown no progress for %v; it may be suspended, or waiting on a pipe to this one. "+
		"End it, or start `tswap daemon`, through which commands run side by side", dir, waited)
}

func errFrozen(dir repo.Dir, waited time.Duration) error {
	return fmt.Errorf("the daemon on %s has not answered for %v; if it is suspended, resume it, or else restart it", dir, waited)
}

// Watch returns a context that ends if another process's daemon stops answering. The caller
// must call stop.
func (c *Conn) Watch(ctx context.Context) (_ context.Context, stop func()) {
	if c.Other == nil {
		return ctx, func() {}
	}
	ctx, cancel := context.WithCancelCause(ctx)
	go func() {
		for missed := 0; missed < missedPings; {
			select {
			case <-time.After(beatInterval):
			case <-ctx.Done():
				return
			}
			if c.missesPing(ctx) {
				missed++
			} else {
				missed = 0
			}
		}
		cancel(errFrozen(c.dir, c.patience))
	}()
	return ctx, func() { cancel(nil) }
}

// missesPing reports whether the daemon leaves a call unanswered. One that has gone does
// not, and ends the command's own call by itself.
func (c *Conn) missesPing(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, c.patience/missedPings)
	defer cancel()
	_, err := control.ID.Call(ctx, c.Client, control.None{}, nil)
	return errors.Is(err, context.DeadlineExceeded)
}
