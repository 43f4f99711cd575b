// Package lanes spreads one requester's blocks over several connections. It decides and
// counts, and its caller reads, writes and locks: nothing here is safe for concurrent use
// but an [Assembler].
//
// A [Sender] cuts blocks into pieces, and each lane takes the next piece whenever its
// window has room. So a lane carries as much as it can, and holds only what it will
// deliver in a few round trips. A block is kept only until it has been written: if a lane
// is lost or stalls, its blocks are read and sent again. [Sender.Tune] finds the number of
// lanes by trial. At the other end an Assembler joins the pieces.
package lanes

import "time"

const (
	// A lane's window is twice what it delivered in the last horizon, which is a little over
	// a round trip. That stays ahead of TCP's slow start, and queues little more than one
	// round trip's worth.
	horizonMargin = 40 * time.Millisecond

	// A sender that writes whole blocks to one connection may always have minWholeWindow on
	// the way. One that cuts them up shares minWindows among its lanes. Both keep it from
	// being starved by other traffic that fills a long queue.
	minWholeWindow = 2 << 20
	minWindows     = 1 << 20
	minWindow      = 64 << 10
	// maxWindow stays under the draft's watermark of 50 blocks of 1 MiB.
	maxWindow = 32 << 20
	// newWindow is what a lane starts with: the first five round trips of TCP.
	newWindow = 384 << 10

	minPiece = 32 << 10
	// minCost is the least that a frame counts for in a window, which bounds their number.
	minCost = 1 << 10
)

// Lane is one connection of a Sender.
type Lane struct {
	Transport string
	// Conn is the caller's own.
	Conn any

	window  int
	unacked int     // bytes
	frames  []frame // the unacknowledged ones, oldest first
	acked   uint64  // frames
	recent  []delivery
	// delivered is the bytes in recent.
	delivered int
	// delay is the recent average from taking a frame to its acknowledgement.
	delay time.Duration
	// newestAcked is when the last acknowledged frame was taken.
	newestAcked time.Time
	ackedAt     time.Time

	// A lane takes no pieces while it is parked, for a trial, or stalled.
	parked, stalled bool
	// closing is set on a parked lane that goes once it has delivered what it holds.
	closing bool
	sampled laneSample
}

// laneSample is what a lane has delivered during the tuner's sample.
type laneSample struct {
	bytes, firstBytes int
	firstAt, lastAt   time.Time
	// rate, in bytes a second, is set when the sample ends.
	rate float64
}

func (s *laneSample) add(bytes int, now time.Time) {
	if s.bytes == 0 {
		s.firstAt = now
		s.firstBytes = bytes
	}
	s.bytes += bytes
	s.lastAt = now
}

// end works out the rate of a sample that took so long. A sample holds only a few pieces, so
// one more or less would change much. Timing from the first to the last avoids that, where
// those lie far enough apart.
func (s *laneSample) end(took time.Duration) {
	s.rate = float64(s.bytes) / took.Seconds()
	if span := s.lastAt.Sub(s.firstAt); span > took/2 {
		s.rate = float64(s.bytes-s.firstBytes) / span.Seconds()
	}
}

// frame is a block, or a piece of one, on its way.
type frame struct {
	block       *Block
	cost, plain int
	taken       time.Time
}

type delivery struct {
	bytes int
	at    time.Time
}

func (l *Lane) usable() bool { return !l.parked && !l.stalled }

func (l *Lane) sent(b *Block, size, plain int, now time.Time) {
	f := frame{block: b, cost: max(size, minCost), plain: plain, taken: now}
	l.frames = append(l.frames, f)
	l.unacked += f.cost
}

// ack takes the oldest n frames off the lane, and returns their cost and plain size.
func (l *Lane) ack(n int, now time.Time) (cost, plain int) {
	for _, f := range l.frames[:n] {
		cost += f.cost
		plain += f.plain
	}
	l.newestAcked = l.frames[n-1].taken
	if took := now.Sub(l.frames[0].taken); l.delay == 0 {
		l.delay = took
	} else {
		l.delay += (took - l.delay) / 4
	}
	clear(l.frames[:n])
	l.frames = l.frames[n:]
	l.acked += uint64(n)
	l.unacked -= cost
	l.sampled.add(cost, now)
	l.stalled = false
	l.ackedAt = now
	return cost, plain
}

// resize sets the window after bytes have been delivered since some time. It grows at once, and shrinks
// by half of what is delivered, so that one pause to repair a loss does not close it.
func (l *Lane) resize(bytes int, roundTrip time.Duration, since, now time.Time) {
	horizon := roundTrip*5/4 + horizonMargin
	// A long frame on a slow lane took more than a horizon to deliver, and counts in part.
	share := bytes
	if took := now.Sub(since); took > horizon {
		share = int(float64(bytes) * float64(horizon) / float64(took))
	}
	l.recent = append(l.recent, delivery{share, now})
	l.delivered += share
	for now.Sub(l.recent[0].at) > horizon {
		l.delivered -= l.recent[0].bytes
		l.recent = l.recent[1:]
	}
	l.window = min(max(2*l.delivered, l.window-bytes/2), maxWindow)
}

// pieceSize is small enough that a window holds several pieces.
func (l *Lane) pieceSize() int { return max(l.window/4, minPiece) }
