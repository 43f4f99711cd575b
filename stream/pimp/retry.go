package pimp

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"
)

const (
	// firstAttemptTimeout is how long a request may stand still before its first retry.
	firstAttemptTimeout = 10 * time.Second
	// minProgress is more than an empty poll or a refusal moves.
	minProgress = 8 << 10
)

// retry calls try at growing intervals until it is done, fails with an error that is not
// transient, or the stall time-out passes. try is told the interval, which it may spend
// waiting at the server.
func retry(ctx context.Context, cfg Config, try func(context.Context, time.Duration) (done bool, _ error)) error {
	untilStall, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	p := &progress{furthest: minProgress, stallTimeout: cfg.StallTimeout}
	p.stall = time.AfterFunc(cfg.StallTimeout, func() { cancel(ErrStalled) })
	defer p.stall.Stop()
	var last error
	limit := min(cfg.StallTimeout/3, firstAttemptTimeout)
	for interval := cfg.PollInterval; ; interval = min(2*interval, cfg.MaxPollInterval) {
		next := time.After(interval)
		// Each attempt has a time-out of its own, so that one that hangs leaves time for
		// another. The next one gets twice as long.
		attempt, stop := p.begin(untilStall, limit+interval)
		done, err := try(attempt, interval)
		if attempt.Err() != nil {
			limit *= 2
		}
		stop()
		if done || err != nil && !isTransient(err) {
			return err
		}
		if untilStall.Err() == nil {
			last = err
			select {
			case <-next:
				continue
			case <-untilStall.Done():
			}
		}
		if ctx.Err() != nil || last == nil {
			return context.Cause(untilStall)
		}
		return fmt.Errorf("%w: %w", ErrStalled, last)
	}
}

// progress holds the time-outs of one request off while its bytes move, so that a slow link
// is not taken for a dead one. Bytes that an earlier attempt had moved too do not put off
// the stall, or a request that always breaks would be tried for ever.
type progress struct {
	stall        *time.Timer
	stallTimeout time.Duration

	mu       sync.Mutex
	furthest int64 // the most that an attempt has moved
}

// movedKey is the context key of the function that an attempt tells of the bytes it moves.
type movedKey struct{}

// begin returns the context of an attempt, which ends once nothing has moved for timeout.
func (p *progress) begin(parent context.Context, timeout time.Duration) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancelCause(parent)
	timer := time.AfterFunc(timeout, func() { cancel(context.DeadlineExceeded) })
	var total int64
	moved := func(n int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		if ctx.Err() != nil {
			return
		}
		timer.Reset(timeout)
		total += int64(n)
		if total > p.furthest {
			p.furthest = total
			p.stall.Reset(p.stallTimeout)
		}
	}
	return context.WithValue(ctx, movedKey{}, moved), func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		cancel(nil)
		timer.Stop()
	}
}

// counted returns a reader of r whose bytes count as the progress of the attempt in ctx.
func counted(ctx context.Context, r io.Reader) io.Reader {
	if moved, ok := ctx.Value(movedKey{}).(func(int)); ok {
		return countedReader{r, moved}
	}
	return r
}

type countedReader struct {
	r     io.Reader
	moved func(int)
}

func (c countedReader) Read(p []byte) (int, error) {
	n, err := c.r.Read(p)
	if n > 0 {
		c.moved(n)
	}
	return n, err
}
