package lanes

import (
	"slices"
	"time"
)

const (
	// stallMargin covers the requester's pauses, which hold up one lane and not another.
	stallMargin = 100 * time.Millisecond
	// A lane that has been stalled this long, beyond ten round trips, is closed.
	deadAfter = 5 * time.Second
)

// Rescue looks for lanes that have fallen far behind the others. It returns their blocks,
// to be sent again on the others, and the lanes that seem dead. A stalled lane takes
// nothing more until it delivers.
func (s *Sender) Rescue(now time.Time) (resend []*Block, dead []*Lane) {
	for _, l := range s.lanes {
		if len(l.frames) == 0 {
			continue
		}
		waited := now.Sub(l.frames[0].taken)
		if !l.stalled && s.overtaken(l, waited) {
			l.stalled = true
			resend = append(resend, s.giveUpOn(l)...)
		} else if l.stalled && l != s.First() && waited > deadAfter+10*s.roundTrip {
			dead = append(dead, l)
		}
	}
	// With every other lane stalled or lost, a parked one is better than none.
	if !slices.ContainsFunc(s.lanes, (*Lane).usable) {
		for _, l := range s.lanes {
			l.parked, l.closing = false, false
		}
	}
	return resend, dead
}

// overtaken reports whether the other lanes would clearly do better than slow, whose oldest
// frame has waited so long. When the requester itself pauses, all lanes wait alike, and
// none is overtaken.
func (s *Sender) overtaken(slow *Lane, waited time.Duration) bool {
	var (
		delays, others time.Duration
		idle           bool
		newestAcked    time.Time
	)
	for _, l := range s.lanes {
		if l == slow || !l.usable() || l.delay == 0 {
			continue
		}
		others++
		delays += l.delay
		idle = idle || len(l.frames) == 0
		if l.newestAcked.After(newestAcked) {
			newestAcked = l.newestAcked
		}
	}
	if others == 0 {
		return false
	}
	usual := max(delays/others, 2*s.roundTrip) + stallMargin
	if idle && len(s.queue) == 0 {
		// The transfer may be waiting for nothing else, and a second copy delays nothing.
		return waited > usual*3/2
	}
	return newestAcked.Sub(slow.frames[0].taken) > 4*usual
}
