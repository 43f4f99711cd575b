package peerscore

import (
	"fmt"
	"time"
)

const (
	breakerThreshold = 5
	breakerTimeout   = 10 * time.Second

	// A peer is banned when its score is under minScore after a failure, or when
	// it has more than maxFailures in a row: the breaker's probe failed too.
	minScore    = 0.1
	maxFailures = 5
	firstBan    = time.Minute
	longestBan  = time.Hour

	partitionThreshold = 5
	probeInterval      = 10 * time.Second
	// For this long after a partition heals, one failed dial reopens it.
	recoveryGrace = 30 * time.Second
)

// State is the state of the connection to a peer.
type State string

// The connection states.
const (
	Init         State = "init"
	Connecting   State = "connecting"
	Connected    State = "connected"
	Disconnected State = "disconnected"
	Failed       State = "failed" // banned
)

// Breaker is the state of a peer's circuit breaker.
type Breaker string

// The breaker states.
const (
	Closed   Breaker = "closed"    // ask freely
	Open     Breaker = "open"      // ask nothing
	HalfOpen Breaker = "half-open" // ask for one block, as a probe
)

// Status is all that is known of a peer at one instant.
type Status struct {
	Metrics
	State   State
	Breaker Breaker
	// Partitioned is set while the peer is out of reach and only probed.
	Partitioned bool
	// NextDial is the earliest time at which to dial it again.
	NextDial time.Time
	// BannedUntil and BanReason are set while State is Failed.
	BannedUntil time.Time
	BanReason   string
	// LastError is the most recent trouble, unless a success has followed it.
	LastError string
}

type record struct {
	metrics Metrics
	state   State
	touched time.Time

	failures    int // in a row, on a live connection
	lastFailure time.Time
	lastError   string

	unreachable int // failed dials in a row
	drops       int // connections lost since the last success
	nextDial    time.Time
	recovered   time.Time

	bans        int
	bannedUntil time.Time
	banReason   string
}

func (r *record) status(now time.Time) Status {
	s := Status{
		Metrics:     r.metrics,
		State:       r.state,
		Breaker:     Closed,
		Partitioned: r.unreachable >= partitionThreshold,
		NextDial:    r.nextDial,
		LastError:   r.lastError,
	}
	if r.failures >= breakerThreshold {
		s.Breaker = HalfOpen
		if now.Sub(r.lastFailure) < breakerTimeout {
			s.Breaker = Open
		}
	}
	if now.Before(r.bannedUntil) {
		s.State = Failed
		s.BannedUntil = r.bannedUntil
		s.BanReason = r.banReason
	}
	return s
}

func (r *record) fail(why string, now time.Time) {
	r.metrics.Reliability = blend(r.metrics.Reliability, 0)
	r.metrics.Bandwidth = blend(r.metrics.Bandwidth, 0)
	r.failures++
	r.lastFailure = now
	r.lastError = why
	switch score := r.metrics.Score(); {
	case r.failures > maxFailures:
		r.ban(fmt.Sprintf("%d failures in a row, the last: %s", r.failures, why), now)
	case score < minScore:
		r.ban(fmt.Sprintf("score %.3f is under %.1f after: %s", score, minScore, why), now)
	}
}

// ban does not lengthen a ban in force: what was in flight when it began is
// part of the same offence.
func (r *record) ban(why string, now time.Time) {
	if now.Before(r.bannedUntil) {
		return
	}
	r.bannedUntil = now.Add(doubled(firstBan, r.bans, longestBan))
	r.banReason = why
	r.lastError = why
	r.bans++
	r.failures = 0
}
