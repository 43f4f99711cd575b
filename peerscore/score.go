// Package peerscore decides which peers to ask, and which to leave alone.
//
// A [Table] keeps one record for each peer: what was measured of it, its byte
// ledger, its connection state, its circuit breaker and any ban. Three kinds
// of trouble are told apart:
//
//   - A peer that cannot be reached is retried with backoff, and after five
//     tries is taken to be partitioned and only probed. It is never banned.
//   - A failure on a live connection counts toward the breaker and the ban.
//   - Corrupt data is a ban at once.
//
// A peer that says it lacks a block has not failed.
//
// The package does no I/O and reads no clock: time is passed in.
package peerscore

import (
	"math"
	"time"
)

const (
	latencyWeight     = 0.3
	bandwidthWeight   = 0.3
	reliabilityWeight = 0.3
	debtWeight        = 0.1

	// smoothing is the share of a new sample in each moving average.
	smoothing = 0.3
)

// Metrics is what has been measured of a peer.
type Metrics struct {
	// Latency is the average time to answer when nothing else is asked.
	Latency time.Duration
	// Bandwidth is the average rate while the peer has work, in bytes a second.
	// Zero means not yet measured.
	Bandwidth float64
	// Reliability is the moving share of requests that succeeded, from 0 to 1.
	Reliability float64
	// Sent and Received are the ledger: block bytes to and from the peer.
	Sent, Received int64
}

// Debt returns the ledger's balance, from -1 (the peer has only given) to 1
// (it has only taken). It is 0 before any exchange.
func (m Metrics) Debt() float64 {
	if m.Sent+m.Received == 0 {
		return 0
	}
	return float64(m.Sent-m.Received) / float64(m.Sent+m.Received)
}

// Score weighs the metrics into one number; higher is better. Bandwidth counts
// in units of 100 Mbit/s and has no cap, so a fast peer scores above 1.
func (m Metrics) Score() float64 {
	return latencyWeight/(1+m.Latency.Seconds()) +
		bandwidthWeight*m.Bandwidth*8/100e6 +
		reliabilityWeight*m.Reliability +
		debtWeight*(1-math.Abs(m.Debt()))
}

// blend adds a sample to a moving average.
func blend[T ~int64 | ~float64](average, sample T) T {
	return T((1-smoothing)*float64(average) + smoothing*float64(sample))
}

// blendMeasured is blend for an average in which zero means "no sample yet".
func blendMeasured[T ~int64 | ~float64](average, sample T) T {
	if average == 0 {
		return sample
	}
	return blend(average, sample)
}
