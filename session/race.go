package session

import (
	"math"
	"slices"
	"time"
)

const (
	// maxRacers is how many peers may work on one want at once.
	maxRacers = 3
	// A want is raced when another peer should deliver it in under half the time, so
	// equally fast peers never race. The time gained must also be worth a duplicate
	// block: a hundredth of the session's age, kept within these bounds.
	minRaceMargin = 20 * time.Millisecond
	maxRaceMargin = 250 * time.Millisecond
	// unmeasuredRate, in bytes a second, is assumed of a peer that has not been
	// measured.
	unmeasuredRate = 4 << 20
)

// race asks r, if it has room, for wants that other peers are slow with and that hold a
// session up. When one peer delivers, the want is cancelled with the others.
func (x *Exchange) race(r *remote) {
	if r.link == nil {
		return
	}
	busy, _, minPriority := x.nextWant(r) // busy is nil if nothing is queued for r
	for _, m := range r.members {
		switch {
		case m.s.state != Active:
		case busy != nil:
			x.raceFor(m, minPriority)
		case m.s.backlog == 0:
			// Only now do slow peers hold the session up. With a backlog, it is waiting
			// for wants that nobody has been asked for.
			x.raceFor(m, math.MinInt32)
		}
	}
}

// raceFor races those wants of m's session whose priority is above minPriority. It goes
// through each other peer's wants from the newest, which would arrive last and is the
// likeliest to be cancelled before it is sent.
func (x *Exchange) raceFor(m *member, minPriority int32) {
	r := m.r
	s := m.s
	margin := min(max(x.now.Sub(s.stats.Started)/100, minRaceMargin), maxRaceMargin)
	// beats reports whether r would deliver a block much sooner than other, which has
	// ahead bytes to send until that block is complete.
	beats := func(other *remote, ahead, size int) bool {
		return x.timeToSend(other, ahead, size) > 2*x.timeToDeliver(r, size)+margin
	}
	for _, rival := range s.members {
		slow := rival.r
		ahead := slow.window.bytes
		for e := slow.order.Back(); e != nil && slow != r; e = e.Prev() {
			a := e.Value.(*sentWant)
			w := a.w
			in := a.w.interestOf(s)
			priority := a.urgency.At(x.now)
			if !beats(slow, ahead, w.size) {
				break
			}
			ahead -= w.size
			if in == nil || priority <= minPriority || len(w.sent) >= maxRacers || r.inFlight[w] != nil {
				continue
			}
			fastEnough := func(b *sentWant) bool { return b != a && !beats(b.r, b.r.window.bytes, w.size) }
			if slices.ContainsFunc(w.sent, fastEnough) {
				continue
			}
			if !x.hasRoom(r, w, priority, 0, 0) {
				return
			}
			if order, from := x.queuePosition(m, w, in); order != never && !from.After(x.now) {
				x.sendWant(m, w)
			}
		}
	}
}

// timeToDeliver returns how long r would take to deliver one more want.
func (x *Exchange) timeToDeliver(r *remote, size int) time.Duration {
	rate := r.status.Bandwidth
	if rate == 0 {
		rate = unmeasuredRate
	}
	d := r.window.minLatency + seconds(float64(r.window.bytes+size)/rate)
	if len(r.inFlight) > 0 {
		d = max(d, x.timeToSend(r, r.window.bytes+size, size))
	}
	return d
}

// timeToSend estimates how long r needs for the next bytes of what it has in flight. If
// r has not answered for a while, it is assumed to need that long for as many bytes as
// have come since, or for half a block. So the estimate for a frozen peer grows without
// bound.
func (x *Exchange) timeToSend(r *remote, bytes, blockSize int) time.Duration {
	quiet := max(x.now.Sub(r.window.since)-r.window.minLatency/2, 0)
	partial := int(min(r.traffic.Load()-r.trafficAnswered, int64(blockSize)))
	d := time.Duration(float64(quiet) * min(float64(bytes-partial)/float64(max(partial, blockSize/2, 1)), 8))
	if r.status.Bandwidth > 0 {
		d = max(d, seconds(float64(bytes)/r.status.Bandwidth)-quiet)
	}
	return max(d, quiet/4)
}

func seconds(s float64) time.Duration { return time.Duration(min(s, 1e6) * float64(time.Second)) }
