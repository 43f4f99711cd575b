// Package scheduler decides what is fetched or served next.
//
// It weighs, in this order:
//
//  1. the effective priority: the asker's own, raised as a deadline nears and
//     when other work depends on the item ([Urgency.At]);
//  2. the deadline, earliest first;
//  3. the order in which the asker wants the items.
//
// Dependencies bend that order without ever idling a link: what a task depends
// on is at least as urgent as the task ([Plan], [Graph]). [Watermarks] bound
// how far a sender runs ahead of its receiver.
//
// The package does no I/O and reads no clock: time is passed in. Nothing in it
// is safe for concurrent use.
package scheduler

import (
	"math"
	"time"
)

// The floor of each priority band. A higher number is more urgent.
const (
	Low      int32 = 0   // background prefetch
	Normal   int32 = 100 // the default
	High     int32 = 200 // on the critical path
	Urgent   int32 = 300 // a computation waits for it
	Critical int32 = 400 // past its deadline
)

const (
	soon     = time.Minute
	imminent = 10 * time.Second

	soonBoost       = 100
	imminentBoost   = 300
	overdueBoost    = 400
	dependentsBoost = 50
)

// Urgency is how much an asker cares about an item.
type Urgency struct {
	// Priority is the base priority, usually one of the bands.
	Priority int32
	// Deadline is when the item is needed. Zero means no deadline.
	Deadline time.Time
	// Dependents is set when other items wait for this one.
	Dependents bool
}

// At returns the effective priority at now. It never falls as time passes, and
// it saturates instead of overflowing.
func (u Urgency) At(now time.Time) int32 {
	p := int64(u.Priority)
	if !u.Deadline.IsZero() {
		switch left := u.Deadline.Sub(now); {
		case left < 0:
			p += overdueBoost
		case left < imminent:
			p += imminentBoost
		case left < soon:
			p += soonBoost
		}
	}
	if u.Dependents {
		p += dependentsBoost
	}
	return int32(min(p, math.MaxInt32))
}

// steadyUntil returns the last instant at which At still gives what it gives
// at now, or zero if that will never change.
func (u Urgency) steadyUntil(now time.Time) time.Time {
	if u.Deadline.IsZero() {
		return time.Time{}
	}
	for _, before := range [...]time.Duration{soon, imminent, 0} {
		if t := u.Deadline.Add(-before); !now.After(t) {
			return t
		}
	}
	return time.Time{}
}

// Raise returns an urgency that is at no time less than u or v.
func (u Urgency) Raise(v Urgency) Urgency {
	return Urgency{
		Priority:   max(u.Priority, v.Priority),
		Deadline:   earlier(u.Deadline, v.Deadline),
		Dependents: u.Dependents || v.Dependents,
	}
}

// compareDeadlines orders deadlines, with "none" after every other.
func compareDeadlines(a, b time.Time) int {
	switch {
	case a.IsZero() == b.IsZero():
		return a.Compare(b)
	case a.IsZero():
		return 1
	default:
		return -1
	}
}

func earlier(a, b time.Time) time.Time {
	if compareDeadlines(a, b) <= 0 {
		return a
	}
	return b
}
