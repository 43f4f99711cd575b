package lanes

import (
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

// minLookAhead is how many bytes a sender that cuts blocks up keeps ready at least.
const minLookAhead = 4 * minPiece

// Block is a block as it is to travel.
type Block struct {
	CID cid.Cid
	// Base is the one that the requester offered. Data is a delta against it if Delta is set.
	Base     cid.Cid
	Delta    bool
	Encoding uint8
	Size     int // of the plain bytes
	// Data is from wire.Alloc. A Sender frees that of a block which it has been given.
	Data []byte

	number  uint64
	taken   int // bytes of Data
	writing int // pieces that have been taken and not yet written
	queued  bool
	resent  bool
}

// Message returns the message that carries all of the block.
func (b *Block) Message() message.Message {
	if b.Encoding == 0 {
		return &message.Block{CID: b.CID, Data: b.Data}
	}
	return &message.EncodedBlock{CID: b.CID, Encoding: b.Encoding, Base: b.deltaBase(), Size: uint32(b.Size), Data: b.Data}
}

func (b *Block) deltaBase() cid.Cid {
	if b.Delta {
		return b.Base
	}
	return cid.Undef
}

func (b *Block) freeIfDone() {
	if !b.queued && b.writing == 0 {
		wire.Free(b.Data)
		b.Data = nil
	}
}

// Piece is what a lane is to write next: a whole block, or a part of one.
type Piece struct {
	Message message.Message
	Data    []byte // the message's
	// Plain is the share of the block's plain size that it stands for.
	Plain int
	block *Block
}

// Sender shares blocks out among lanes. It starts with one, which lasts as long as it does.
type Sender struct {
	lanes []*Lane
	// roundTrip is the least that has been seen, or 0.
	roundTrip time.Duration

	queue    []*Block
	queued   int // the bytes in queue that no lane has taken
	numbered uint64
	// spreading is set for good once blocks are cut into pieces.
	spreading bool
	tuner     tuner
}

// NewSender returns a sender whose first lane has the given transport.
func NewSender(transport string) *Sender {
	return &Sender{lanes: []*Lane{{Transport: transport, window: newWindow}}}
}

// First returns the lane that the sender started with.
func (s *Sender) First() *Lane { return s.lanes[0] }

// Lanes returns all the lanes. The slice is valid until the next Add or Remove.
func (s *Sender) Lanes() []*Lane { return s.lanes }

// Spreading reports whether blocks are to go through Queue and Take. Until then the caller
// writes each to the first lane itself, and calls Sent.
func (s *Sender) Spreading() bool { return s.spreading }

// ExpectLanes says that a long transfer has begun. Over a far path the sender then cuts
// blocks up at once, because it measures a slow connection sooner by short pieces.
func (s *Sender) ExpectLanes() { s.spreading = s.spreading || s.roundTrip >= nearRoundTrip }

// RoundTrip takes a measured round trip.
func (s *Sender) RoundTrip(took time.Duration) {
	if s.roundTrip == 0 || took < s.roundTrip {
		s.roundTrip = max(took, 1)
	}
}

// Add adds a lane.
func (s *Sender) Add(transport string, conn any, now time.Time) *Lane {
	l := &Lane{Transport: transport, Conn: conn, window: newWindow}
	s.lanes = append(s.lanes, l)
	s.spreading = true
	s.tuner.arrived(transport, now)
	return l
}

// Remove takes out a lane other than the first. It returns the blocks to send again, and
// the plain bytes that will now never be acknowledged.
func (s *Sender) Remove(l *Lane) (resend []*Block, lost int) {
	s.lanes = slices.DeleteFunc(s.lanes, func(other *Lane) bool { return other == l })
	if !slices.ContainsFunc(s.lanes, func(other *Lane) bool { return !other.parked }) {
		s.First().parked = false
	}
	for _, f := range l.frames {
		lost += f.plain
	}
	return s.giveUpOn(l), lost
}

// giveUpOn returns the blocks that are unacknowledged on l, unless it has returned them
// before. No more of them is sent.
func (s *Sender) giveUpOn(l *Lane) (blocks []*Block) {
	for _, f := range l.frames {
		if !f.block.resent {
			f.block.resent = true
			s.dequeue(f.block)
			blocks = append(blocks, f.block)
		}
	}
	return blocks
}

func (s *Sender) dequeue(b *Block) {
	if !b.queued {
		return
	}
	s.queue = slices.DeleteFunc(s.queue, func(other *Block) bool { return other == b })
	s.queued -= len(b.Data) - b.taken
	b.queued = false
	b.freeIfDone()
}

// Close frees the blocks that are queued.
func (s *Sender) Close() {
	for len(s.queue) > 0 {
		s.dequeue(s.queue[0])
	}
}

// Hungry reports whether the sender should be given another block.
func (s *Sender) Hungry() bool {
	if !s.spreading {
		return s.hasRoom(s.First())
	}
	// Enough to keep the lanes busy for some milliseconds, while the next is read.
	windows := 0
	for _, l := range s.lanes {
		windows += l.window
	}
	return s.queued < max(windows/16, minLookAhead) && len(s.queue) < wire.MaxWants/4
}

func (s *Sender) windowOf(l *Lane) int {
	if !s.spreading {
		return max(l.window, minWholeWindow)
	}
	return max(l.window, minWindows/len(s.lanes), minWindow)
}

func (s *Sender) hasRoom(l *Lane) bool { return l.usable() && l.unacked < s.windowOf(l) }

// Sent counts a block that the caller writes whole to the first lane. Its data stays the
// caller's.
func (s *Sender) Sent(b *Block, now time.Time) {
	s.First().sent(&Block{CID: b.CID, Base: b.Base}, len(b.Data), b.Size, now)
}

// Queue takes a block for the lanes to share.
func (s *Sender) Queue(b *Block) {
	s.numbered++
	b.number = s.numbered
	b.queued = true
	s.queue = append(s.queue, b)
	s.queued += len(b.Data)
}

// Ready returns the emptiest lane that could take a piece now, or nil.
func (s *Sender) Ready() (best *Lane) {
	if len(s.queue) == 0 {
		return nil
	}
	fill := func(l *Lane) float64 { return float64(l.unacked) / float64(s.windowOf(l)) }
	for _, l := range s.lanes {
		if s.hasRoom(l) && (best == nil || fill(l) < fill(best)) {
			best = l
		}
	}
	return best
}

// Take returns the next piece for l, if there is one and l has room. The caller writes the
// pieces of a lane in the order that it took them, and calls Written for each.
func (s *Sender) Take(l *Lane, now time.Time) (Piece, bool) {
	if len(s.queue) == 0 || !s.hasRoom(l) {
		return Piece{}, false
	}
	b := s.queue[0]
	from, total := b.taken, len(b.Data)
	to := from + l.pieceSize()
	if total-to < minPiece/2 {
		to = total
	}
	p := Piece{Message: b.Message(), Data: b.Data[from:to], Plain: b.Size, block: b}
	if to-from < total {
		p.Message = &message.Piece{
			Number: b.number, CID: b.CID, Encoding: b.Encoding, Base: b.deltaBase(),
			Size: uint32(b.Size), Total: uint32(total), Offset: uint32(from), Data: p.Data,
		}
		plainAt := func(offset int) int { return int(int64(offset) * int64(b.Size) / int64(total)) }
		p.Plain = plainAt(to) - plainAt(from)
	}
	l.sent(b, to-from, p.Plain, now)
	b.taken = to
	b.writing++
	s.queued -= to - from
	if to == total {
		b.queued = false
		s.queue[0] = nil
		s.queue = s.queue[1:]
	}
	return p, true
}

// Written says that a piece's data is no longer needed.
func (s *Sender) Written(p Piece) {
	p.block.writing--
	p.block.freeIfDone()
}

// Acked takes the requester's count of all the blocks and pieces that it has had on l. It
// returns the bytes that are newly acknowledged, as sent and as plain bytes. It reports
// false, and changes nothing, if the count is more than were sent.
func (s *Sender) Acked(l *Lane, count uint64, now time.Time) (sent, plain int, ok bool) {
	if count <= l.acked {
		return 0, 0, true
	}
	if count-l.acked > uint64(len(l.frames)) {
		return 0, 0, false
	}
	since := l.frames[0].taken
	if l.ackedAt.After(since) {
		since = l.ackedAt
	}
	sent, plain = l.ack(int(count-l.acked), now)
	s.RoundTrip(now.Sub(l.newestAcked))
	l.resize(sent, s.roundTrip, since, now)
	return sent, plain, true
}
