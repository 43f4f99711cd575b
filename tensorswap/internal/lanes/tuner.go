package lanes

import (
	"cmp"
	"slices"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// A sample lasts four round trips, and at least minSample. It must also hold
	// minSampleBytes, and four pieces for each lane, or on a slow link it would count too few.
	minSample      = 250 * time.Millisecond
	minSampleBytes = 512 << 10

	// More lanes stay if they raise the rate by minGain. Fewer must keep keptShare of it.
	minGain   = 1.1
	keptShare = 0.94
	// A rate below fallenShare of what the lanes gave before calls for a trial at once.
	fallenShare = 0.8

	// The rest between trials doubles while they find nothing.
	minRest = 4 * time.Second
	maxRest = 2 * time.Minute

	// On a near path one connection is at full speed at once, and seldom the limit. So the
	// first trial waits nearPatience, and a short fetch sees none.
	nearRoundTrip = 2 * time.Millisecond
	nearPatience  = time.Second

	// Further lanes are closed when nothing has been sent for idleAfter.
	idleAfter = 2 * time.Second

	// QUIC costs about three times the processor time of TCP. So it is chosen only where a
	// lane of it is quicAdvantage times as fast, and is not tried above quicTrialBelow bytes
	// a second for each lane.
	quicAdvantage  = 1.5
	quicTrialBelow = 100e6
)

// Limits is what a sender may do at present.
type Limits struct {
	// Most is how many lanes there may be. With 1, those that exist are left as they are.
	Most int
	// Transports names those by which lanes can be opened.
	Transports []string
	// NodeBytes is a running count of what all of the node's senders have delivered.
	NodeBytes int64
}

// Change is what Tune wants done.
type Change struct {
	// Open says how many lanes to open by each transport.
	Open map[string]int
	// Close holds lanes that have nothing on the way, and take nothing more.
	Close []*Lane
	// Rate, unless 0, is what Active lanes have just been measured at, in bytes a second.
	Rate   float64
	Active int
}

type phase int

const (
	resting  phase = iota
	opening        // waiting for the lanes that were asked for
	growing        // measuring with more lanes
	trimming       // measuring with some parked
)

// rates is the result of a sample, in bytes a second.
type rates struct{ own, node float64 }

// tuner finds the number of lanes by trial. It multiplies them while that adds speed, and
// then parks the slowest few at a time, for as long as that costs none. Dropping many at
// once would cost speed even where they added none, because CUBIC takes seconds to fill
// the gap.
type tuner struct {
	phase   phase
	busyAt  time.Time // when something was last on the way
	started bool      // a trial has been made since the sender was last idle

	// The sample under way begins at sampleFrom, which is later than now while a change settles.
	sampleFrom time.Time
	sampling   bool
	nodeBytes  int64 // at sampleFrom

	before      rates // what the trial is compared with
	lanesBefore int
	// enough, unless 0, is a number of lanes to which more have added nothing.
	enough    int
	parked    []*Lane // for the trial under way
	rest      time.Duration
	restUntil time.Time

	// awaited counts the lanes that have been asked for, until openUntil.
	awaited   map[string]int
	openUntil time.Time
	// tried says of each transport that has been asked for whether a lane of it has ever come.
	tried map[string]bool
}

// arrived counts a new lane.
func (t *tuner) arrived(transport string, now time.Time) {
	if t.tried == nil {
		t.tried = map[string]bool{}
	}
	t.tried[transport] = true
	if t.awaited[transport] > 0 {
		t.awaited[transport]--
	}
	t.busyAt = now
}

// TickPeriod is how often to call Tune and Rescue.
func (s *Sender) TickPeriod() time.Duration {
	if len(s.lanes) == 1 && s.roundTrip < nearRoundTrip {
		return nearPatience / 8
	}
	return min(max(s.roundTrip/4, 25*time.Millisecond), 100*time.Millisecond)
}

// Tune goes on with the search for the best number of lanes.
func (s *Sender) Tune(limits Limits, now time.Time) (change Change) {
	t := &s.tuner
	if slices.ContainsFunc(s.lanes, func(l *Lane) bool { return len(l.frames) > 0 }) {
		t.busyAt = now
	}
	idle := now.Sub(t.busyAt)
	if idle > idleAfter {
		s.reset()
	}
	for _, l := range s.lanes {
		if l.closing && len(l.frames) == 0 {
			change.Close = append(change.Close, l)
		}
	}
	switch {
	case limits.Most <= 1 || idle > s.TickPeriod():
		// A sample would show what was asked for, and not what the lanes can carry.
		t.sampling = false
		return change
	case t.phase == opening:
		s.awaitLanes(now)
		return change
	}
	measured, complete := s.sample(limits.NodeBytes, now)
	if !complete {
		return change
	}
	change.Rate, change.Active = measured.own, len(s.active())
	switch t.phase {
	case growing:
		change.Open = s.judgeGrowth(measured, limits, now)
	case trimming:
		s.judgeTrim(measured, now)
	default:
		change.Open = s.endRest(measured, limits, now)
	}
	return change
}

// reset returns to the first lane alone.
func (s *Sender) reset() {
	s.tuner = tuner{tried: s.tuner.tried}
	for _, l := range s.lanes {
		l.parked = l != s.First()
		l.closing = l.parked
	}
}

// sample returns the rates once a sample is complete, and starts the next.
func (s *Sender) sample(nodeBytes int64, now time.Time) (_ rates, complete bool) {
	t := &s.tuner
	if now.Before(t.sampleFrom) {
		return rates{}, false
	}
	if !t.sampling {
		t.sampling = true
		t.sampleFrom = now
		t.nodeBytes = nodeBytes
		for _, l := range s.lanes {
			l.sampled = laneSample{}
		}
		return rates{}, false
	}
	bytes := 0
	for _, l := range s.lanes {
		bytes += l.sampled.bytes
	}
	length, enough := max(4*s.roundTrip, minSample), bytes >= max(minSampleBytes, 4*minPiece*len(s.lanes))
	switch {
	case !t.started && s.roundTrip < nearRoundTrip:
		length = nearPatience
	case !t.started:
		// A far path takes long to reach its speed, and new lanes had better start soon.
		length, enough = max(2*s.roundTrip, minSample), true
	}
	took := now.Sub(t.sampleFrom)
	if took < length || !enough {
		return rates{}, false
	}
	t.sampling = false
	var own float64
	for _, l := range s.lanes {
		l.sampled.end(took)
		own += l.sampled.rate
	}
	others := float64(nodeBytes-t.nodeBytes-int64(bytes)) / took.Seconds()
	return rates{own: own, node: own + others}, true
}

// settle holds the next sample back until a change has taken effect.
func (s *Sender) settle(now time.Time) {
	s.tuner.sampling = false
	var delays time.Duration
	for _, l := range s.lanes {
		delays += l.delay
	}
	s.tuner.sampleFrom = now.Add(max(4*s.roundTrip+2*horizonMargin, delays/time.Duration(len(s.lanes))))
}

func (s *Sender) active() (lanes []*Lane) {
	for _, l := range s.lanes {
		if !l.parked {
			lanes = append(lanes, l)
		}
	}
	return lanes
}

// endRest starts a trial if one is due.
func (s *Sender) endRest(measured rates, limits Limits, now time.Time) map[string]int {
	t, count := &s.tuner, len(s.active())
	fallen := count > 1 && len(s.lanes) < limits.Most && measured.own < fallenShare*t.before.own
	if now.Before(t.restUntil) && !fallen {
		return nil
	}
	want := count + max(count/2, 2)
	if count == 1 {
		want = 4
	}
	open := s.grow(want, measured, limits, now)
	if open == nil {
		t.before = measured
		s.trim(now)
	}
	return open
}

// grow starts a trial with want lanes, or returns nil if there can be no more.
func (s *Sender) grow(want int, measured rates, limits Limits, now time.Time) map[string]int {
	t, count := &s.tuner, len(s.active())
	t.started = true
	open := s.chooseTransports(min(want-count, limits.Most-len(s.lanes)), measured.own/float64(count), limits.Transports)
	if open == nil {
		return nil
	}
	t.phase = opening
	t.before = measured
	t.lanesBefore = count
	t.awaited = map[string]int{}
	for transport, n := range open {
		t.awaited[transport] = n
	}
	// The request waits behind what the first lane holds, and the handshakes behind the others.
	t.openUntil = now.Add(time.Second + 8*s.roundTrip + 4*s.First().delay)
	return open
}

// chooseTransports shares count new lanes among the transports: one that has not been
// measured gets a try, and the fastest gets the rest.
func (s *Sender) chooseTransports(count int, laneRate float64, offered []string) map[string]int {
	t := &s.tuner
	works := func(transport string) bool {
		came, tried := t.tried[transport]
		return slices.Contains(offered, transport) && (came || !tried || transport == s.First().Transport)
	}
	var best string
	switch tcp, quic := works(wire.TCP), works(wire.QUIC); {
	case count <= 0:
		return nil
	case tcp && quic && s.laneRate(wire.TCP) > 0 && s.laneRate(wire.QUIC) > quicAdvantage*s.laneRate(wire.TCP):
		best = wire.QUIC
	case tcp:
		best = wire.TCP
	case quic:
		best = wire.QUIC
	case works(wire.WebSocket):
		best = wire.WebSocket
	default:
		return nil
	}
	open := map[string]int{best: count}
	_, triedQUIC := t.tried[wire.QUIC]
	if best == wire.TCP && count > 1 && works(wire.QUIC) && !triedQUIC && s.First().Transport != wire.QUIC && laneRate < quicTrialBelow {
		open = map[string]int{wire.TCP: count - 1, wire.QUIC: 1}
	}
	if t.tried == nil {
		t.tried = map[string]bool{}
	}
	for transport := range open {
		if _, known := t.tried[transport]; !known {
			t.tried[transport] = false
		}
	}
	return open
}

// laneRate returns the average rate of a transport's active lanes in the last sample.
func (s *Sender) laneRate(transport string) float64 {
	var sum, count float64
	for _, l := range s.active() {
		if l.Transport == transport {
			sum += l.sampled.rate
			count++
		}
	}
	return sum / max(count, 1)
}

// awaitLanes starts to measure once the lanes have come, or the rest seem not to be coming.
func (s *Sender) awaitLanes(now time.Time) {
	t := &s.tuner
	missing := 0
	for _, n := range t.awaited {
		missing += n
	}
	added := len(s.active()) - t.lanesBefore
	if missing > max(added, 0)/2 && now.Before(t.openUntil) {
		return
	}
	if added <= 0 {
		// Another transport may work, and is tried after the next sample.
		t.phase = resting
		if t.awaited[s.First().Transport] > 0 {
			s.startRest(now)
		}
		return
	}
	t.phase = growing
	s.settle(now)
}

// differs reports whether high is more than ratio times low, and the node as a whole saw
// at least half of that difference. Otherwise these lanes only take speed from other peers.
func differs(high, low rates, ratio float64) bool {
	return high.own > ratio*low.own && high.node-low.node >= (high.own-low.own)/2
}

func (s *Sender) judgeGrowth(measured rates, limits Limits, now time.Time) map[string]int {
	t, count := &s.tuner, len(s.active())
	if !differs(measured, t.before, minGain) {
		t.before = rates{own: (t.before.own + measured.own) / 2, node: (t.before.node + measured.node) / 2}
		t.enough = t.lanesBefore
		s.trim(now)
		return nil
	}
	t.rest = 0
	t.enough = 0
	// Where the rate kept up with the lanes, the link is far from full.
	want := count + max(count/2, 2)
	if measured.own/float64(count) > 0.6*t.before.own/float64(t.lanesBefore) {
		want = 4 * count
	}
	open := s.grow(want, measured, limits, now)
	if open == nil {
		t.before = measured
		s.startRest(now)
	}
	return open
}

// trim parks the slowest fifth of the lanes for a trial, or rests if only one is left.
func (s *Sender) trim(now time.Time) {
	active := s.active()
	if len(active) == 1 {
		s.startRest(now)
		return
	}
	// Of lanes that are about as fast, the first stays, since it cannot be closed.
	weight := func(l *Lane) float64 {
		if l == s.First() {
			return l.sampled.rate * 3 / 2
		}
		return l.sampled.rate
	}
	slices.SortStableFunc(active, func(a, b *Lane) int { return cmp.Compare(weight(a), weight(b)) })
	for _, l := range active[:max(len(active)/5, 1)] {
		l.parked = true
		s.tuner.parked = append(s.tuner.parked, l)
	}
	s.tuner.phase = trimming
	s.settle(now)
}

func (s *Sender) judgeTrim(measured rates, now time.Time) {
	t := &s.tuner
	parked := t.parked
	t.parked = nil
	// Lanes that have added nothing must not stay by the luck of one sample.
	kept := keptShare
	if t.enough > 0 && len(s.active()) >= t.enough {
		kept = fallenShare
	}
	if differs(t.before, measured, 1/kept) {
		t.enough = 0
		for _, l := range parked {
			l.parked = false
		}
		s.startRest(now)
		s.settle(now)
		return
	}
	for _, l := range parked {
		l.closing = l.parked && l != s.First()
	}
	s.trim(now)
}

func (s *Sender) startRest(now time.Time) {
	t := &s.tuner
	t.phase = resting
	t.rest = min(max(2*t.rest, minRest), maxRest)
	t.restUntil = now.Add(t.rest)
}
