package session

import (
	"math"
	"time"
)

const (
	// maxRacers is how many peers may work on one want at once.
	maxRacers = 3
	// A want is raced when another peer should deliver it in under half the time,
	// with raceMargin to spare. Between equals it never is.
	raceMargin = 30 * time.Millisecond
	// unmeasuredRate, in bytes a second, is assumed of a peer that offers to race.
	unmeasuredRate = 4 << 20
)

// race gives r, if it has room and nothing as urgent to do, the wants that
// other peers are slow with. Whoever delivers first cancels the rest.
func (x *Exchange) race(r *remote) {
	if r.link == nil || len(r.members) == 0 {
		return
	}
	bar := int32(math.MinInt32)
	if m, _, priority := x.head(r); m != nil {
		bar = priority
	}
	for _, slow := range x.remotes {
		if slow != r && len(slow.flight) > 0 {
			x.raceWith(r, slow, bar)
		}
	}
}

// raceWith goes through slow's wants from the last, which is both the latest
// to come and the likeliest to be cancelled before it is sent.
func (x *Exchange) raceWith(r, slow *remote, bar int32) {
	ahead := slow.window.bytes
	for e := slow.order.Back(); e != nil; e = e.Prev() {
		a := e.Value.(*asked)
		w := a.w
		if x.remaining(slow, ahead, w.size) <= 2*x.expected(r, w.size)+raceMargin {
			return
		}
		ahead -= w.size
		priority := a.urgency.At(x.now)
		if priority <= bar || len(w.asks) >= maxRacers || r.flight[w] != nil || !x.lateEverywhere(w, slow, r) {
			continue
		}
		if !x.hasRoom(r, w, priority, 0, 0) {
			return
		}
		if m := x.sponsor(r, w); m != nil {
			x.request(m, w)
		}
	}
}

// lateEverywhere reports whether r would also beat those already racing slow.
func (x *Exchange) lateEverywhere(w *want, slow, r *remote) bool {
	for _, a := range w.asks {
		if a.r != slow && x.remaining(a.r, a.r.window.bytes, w.size) <= 2*x.expected(r, w.size)+raceMargin {
			return false
		}
	}
	return true
}

// sponsor returns a membership through which r may be asked for w.
func (x *Exchange) sponsor(r *remote, w *want) *member {
	for _, m := range r.members {
		if in := w.interestOf(m.s); in != nil && m.s.state == Active {
			if order, from := x.place(m, w, in); order != never && !from.After(x.now) {
				return m
			}
		}
	}
	return nil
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
// peer that has been quiet for some time is taken to need that long for each
// block, so the estimate for a frozen one grows without bound.
func (x *Exchange) remaining(r *remote, bytes, blockSize int) time.Duration {
	quiet := x.now.Sub(r.window.since)
	d := time.Duration(float64(max(quiet-r.window.floor, 0)) * min(float64(bytes)/float64(max(blockSize, 1)), 4))
	if r.status.Bandwidth > 0 {
		d = max(d, seconds(float64(bytes)/r.status.Bandwidth)-quiet)
	}
	return d
}

func seconds(s float64) time.Duration { return time.Duration(min(s, 1e6) * float64(time.Second)) }
