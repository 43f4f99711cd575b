package peerscore

import "time"

const (
	minBackoff = 100 * time.Millisecond
	maxBackoff = 30 * time.Second
	jitter     = 0.2
)

// Backoff returns the wait before a retry: 100 ms for attempt 0, doubling up
// to 30 s, and moved by up to 20% either way by random, which is in [0, 1).
func Backoff(attempt int, random float64) time.Duration {
	return time.Duration(float64(doubled(minBackoff, attempt, maxBackoff)) * (1 + jitter*(2*random-1)))
}

// doubled returns d doubled n times, or limit if that is less.
func doubled(d time.Duration, n int, limit time.Duration) time.Duration {
	for ; n > 0 && d < limit; n-- {
		d *= 2
	}
	return min(d, limit)
}
