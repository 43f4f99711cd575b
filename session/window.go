package session

import (
	"time"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	minWindow = 2 << 20
	// maxWindow fills 1 Gbit/s at a round trip of 300 ms.
	maxWindow = 40 << 20
	// maxInFlight is the budget for all peers together. It bounds what can pile
	// up in the transports' buffers while the disk is slow.
	maxInFlight = 96 << 20

	// queueTarget is how long, beyond two round trips, a want should wait at its peer.
	// That much queueing hides the peer's disk and our own pauses. The price is that an
	// urgent want waits about as long behind others, and that a slow peer delays the end
	// of a fetch by as much.
	queueTarget = 150 * time.Millisecond

	// Of a peer's wire.MaxWants, some are left for probes and for urgent wants.
	maxSent       = wire.MaxWants * 3 / 4
	maxUrgentSent = wire.MaxWants - 100

	// A bandwidth sample ends after sampleBytes, or after sampleTime if it has minSample
	// bytes.
	sampleBytes = 4 << 20
	sampleTime  = 100 * time.Millisecond
	minSample   = 64 << 10
)

// window decides how much to have in flight with one peer, from how long its
// answers take. It doubles each round trip while wants come back promptly, and
// shrinks when they queue, so it settles a little above what the path holds
// without knowing the path's rate.
type window struct {
	size  int
	bytes int // in flight
	// minLatency is the quickest answer seen, and avgLatency the recent average.
	minLatency, avgLatency time.Duration

	// The bandwidth sample under way. Time counts only while wants are out.
	since   time.Time
	busy    time.Duration
	sampled int
}

func newWindow() window { return window{size: minWindow} }

// answered takes a block of size bytes that was asked for took ago. It returns
// the peer's rate in bytes a second when a sample is complete, or else 0.
func (w *window) answered(size int, took time.Duration, now time.Time) float64 {
	if w.minLatency == 0 || took < w.minLatency {
		w.minLatency = max(took, 1)
	}
	w.busy += now.Sub(w.since)
	w.since = now
	if size == 0 {
		return 0
	}
	w.avgLatency += (took - w.avgLatency) / 4
	switch {
	case took > 2*w.minLatency+queueTarget:
		w.size = max(w.size-size/2, minWindow)
	case w.bytes >= w.size/2:
		w.size = min(w.size+size, maxWindow)
	}

	w.sampled += size
	if w.sampled < sampleBytes && (w.busy < sampleTime || w.sampled < minSample) {
		return 0
	}
	rate := float64(w.sampled) / max(w.busy, time.Microsecond).Seconds()
	w.sampled = 0
	w.busy = 0
	return rate
}
