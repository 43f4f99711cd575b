package session

import (
	"math"
	"slices"
	"time"
)

const (
	// maxRacers is how many peers may work on one want at once.
	maxRacers = 3
	// A want is raced when another peer should deliver it in under half the time,
	// so between equals it never is. The gain must also be worth a duplicate: a
	// hundredth of the session's time, within these bounds.
	minRaceMargin = 20 * time.Millisecond
	maxRaceMargin = 250 * time.Millisecond
	// unmeasuredRate, in bytes a second, is assumed of a peer that offers to race.
	unmeasuredRate = 4 << 20
)

// race gives r, if it has room, the wants that other peers are slow with and
// that hold a session up. Whoever delivers first cancels the rest.
func (x *Exchange) race(r *remote) {
	if r.link == nil {
		return
	}
	busy, _, bar := x.head(r)
	for _, m := range r.members {
		switch {
		case m.s.state != Active:
		case busy != nil:
			x.raceFor(m, bar)
		case m.s.backlog == 0:
			// While a session has wants that nobody has been asked for, it is those
			// that it waits for.
			x.raceFor(m, math.MinInt32)
		}
	}
}

// raceFor races those wants of m's session that are more urgent than bar. It
// takes each peer's from the last, which is both the latest to come and the
// likeliest to be cancelled before it is sent.
func (x *Exchange) raceFor(m *member, bar int32) {
	r, s := m.r, m.s
	margin := min(max(x.now.Sub(s.stats.Started)/100, minRaceMargin), maxRaceMargin)
	beats := func(other *remote, ahead, size int) bool {
		return x.remaining(other, ahead, size) > 2*x.expected(r, size)+margin
	}
	for _, rival := range s.members {
		slow := rival.r
		ahead := slow.window.bytes
		for e := slow.order.Back(); e != nil && slow != r; e = e.Prev() {
			a := e.Value.(*asked)
			w, in, priority := a.w, a.w.interestOf(s), a.urgency.At(x.now)
			if !beats(slow, ahead, w.size) {
				break
			}
			ahead -= w.size
			if in == nil || priority <= bar || len(w.asks) >= maxRacers || r.flight[w] != nil ||
				slices.ContainsFunc(w.asks, func(b *asked) bool { return b != a && !beats(b.r, b.r.window.bytes, w.size) }) {
				continue
			}
			if !x.hasRoom(r, w, priority, 0, 0) {
				return
			}
			if order, from := x.place(m, w, in); order != never && !from.After(x.now) {
				x.request(m, w)
			}
		}
	}
}

// expected returns how long r would take to deliver one more want.
func (x *Exchange) expected(r *remote, size int) time.Duration {
	rate := r.status.Bandwidth
	if rate == 0 {
		rate = unmeasuredRate
	}
	d := r.window.floor + seconds(float64(r.window.bytes+size)/rate)
	if len(r.flight) > 0 {
		d = max(d, x.remaining(r, r.window.bytes+size, size))
	}
	return d
}

// remaining returns how long r will take over the next bytes of its flight. A
// peer that has been quiet for some time is taken to need that long for what has
// come since, or for a block, so the estimate for a frozen one grows without bound.
func (x *Exchange) remaining(r *remote, bytes, blockSize int) time.Duration {
	quiet := max(x.now.Sub(r.window.since)-r.window.floor/2, 0)
	partial := int(min(r.traffic.Load()-r.trafficUse, int64(blockSize)))
	d := time.Duration(float64(quiet) * min(float64(bytes-partial)/float64(max(partial, blockSize/2, 1)), 8))
	if r.status.Bandwidth > 0 {
		d = max(d, seconds(float64(bytes)/r.status.Bandwidth)-quiet)
	}
	return max(d, quiet/4)
}

func seconds(s float64) time.Duration { return time.Duration(min(s, 1e6) * float64(time.Second)) }
