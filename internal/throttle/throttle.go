// Package throttle limits the rate of streams with token buckets.
//
// Bytes pass in slices worth a few milliseconds, and waiters are served in
// turn, so streams that share a limit get equal shares whatever their block
// size, and a slow limit still shows steady progress.
package throttle

import (
	"context"
	"io"
	"time"

	"golang.org/x/time/rate"
)

const (
	minSlice = 1 << 10
	maxSlice = 256 << 10
	// A slice is this fraction of a second's bytes, and the bucket holds
	// burstSlices of them, enough to make up for a late wake-up.
	slicesPerSecond = 200
	burstSlices     = 10
)

// Limit is a token bucket. A nil *Limit lets everything pass.
type Limit struct {
	bucket *rate.Limiter
	slice  int
}

// New returns a limit of so many bytes a second, or nil if that is 0.
func New(bytesPerSecond int64) *Limit {
	if bytesPerSecond <= 0 {
		return nil
	}
	slice := int(min(max(bytesPerSecond/slicesPerSecond, minSlice), maxSlice))
	return &Limit{bucket: rate.NewLimiter(rate.Limit(bytesPerSecond), burstSlices*slice), slice: slice}
}

// Slice returns how many of n bytes may be passed to one Wait.
func (l *Limit) Slice(n int) int {
	if l == nil {
		return n
	}
	return min(n, l.slice)
}

// Wait takes n tokens, and returns how long it had to wait for them.
func (l *Limit) Wait(ctx context.Context, n int) (time.Duration, error) {
	if l == nil {
		return 0, nil
	}
	delay := l.bucket.ReserveN(time.Now(), n).Delay()
	if delay == 0 {
		return 0, nil
	}
	timer := time.NewTimer(delay)
	defer timer.Stop()
	select {
	case <-timer.C:
		return delay, nil
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
}

// Reader returns r under the limit.
func (l *Limit) Reader(ctx context.Context, r io.Reader) io.Reader {
	if l == nil {
		return r
	}
	return &reader{ctx, l, r}
}

type reader struct {
	ctx   context.Context
	limit *Limit
	r     io.Reader
}

func (r *reader) Read(b []byte) (int, error) {
	n, err := r.r.Read(b[:r.limit.Slice(len(b))])
	_, waitErr := r.limit.Wait(r.ctx, n)
	if err == nil {
		err = waitErr
	}
	return n, err
}
