package aqueduct

import (
	"bufio"
	"context"
	"errors"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	codeCancelled quic.StreamErrorCode = 1
	codeLost      quic.StreamErrorCode = 2
)

// space is one of a channel's two series of message numbers.
type space int

const (
	reliable space = iota
	unreliable
)

// End is a *Sender or a *Receiver.
type End interface {
	base() *end
	// report returns the frames that are due on the control stream, and whether they
	// are the last.
	report() (frames []byte, last bool)
	// listen reads the control stream until it ends. It alone is called without
	// Conn.mu.
	listen(*frames) error
	// discard gives up the messages of a lost channel.
	discard()
}

// end is what senders and receivers share: a place in the connection's table, a
// control stream, and the ways of being lost.
//
// A ghost receiver is one that a late message creates for a channel that has already
// ended. An end stays in the table until both directions of its control stream are over.
// By then the peer has matched that stream to the channel. A ghost can be made only
// afterwards, so it is never mistaken for the real receiver.
type end struct {
	self    End
	conn    *Conn // nil until it is attached
	id      channelID
	oneshot bool
	changed signal

	control *quic.Stream
	// due wakes the control stream's writer, and running counts its goroutines.
	due     signal
	running int
	// peerKnows says that the peer has read which channel the control stream is for. A
	// reset could discard that unread, so until then its code waits in pendingReset.
	peerKnows    bool
	pendingReset quic.StreamErrorCode
	// owesReply says that the peer opened the control stream and has had no frame on it
	// yet. The first frame tells the peer that this side knows the stream's channel.
	owesReply bool
	// writeDone says that this side has written all that it will on the control stream.
	writeDone bool

	// over says that the end takes part in nothing more.
	over, lost bool
	// unclaimed marks a receiver that was made before its own message came.
	unclaimed bool
	// reachable says that the message that carried the end can no longer be lost.
	reachable bool
}

func (e *end) base() *end { return e }

// mint gives a new end of this side's an ID.
func (c *Conn) mint(e End) channelID {
	var flags channelID
	if _, sends := e.(*Sender); sends == c.server {
		flags |= toClient
	}
	if c.server {
		flags |= byServer
	}
	if e.base().oneshot {
		flags |= oneshot
	}
	id := c.next[flags]<<flagBits | flags
	c.next[flags]++
	c.minted++
	c.addEnd(e, id)
	return id
}

func (c *Conn) addEnd(e End, id channelID) {
	b := e.base()
	b.self = e
	b.conn = c
	b.id = id
	b.oneshot = id&oneshot != 0
	c.ends[id] = e
}

// adopt makes e the end of a channel of the peer's, and opens its control stream.
func (c *Conn) adopt(e End, id channelID) {
	c.addEnd(e, id)
	b := e.base()
	b.reachable = true
	b.running = 1
	go func() {
		s, err := c.quic.OpenStreamSync(c.Context())
		if err != nil {
			return
		}
		s.SetPriority(controlUrgency, true)
		// If this fails, reading says why.
		_, _ = s.Write(frame{kind: channelControl, channel: id}.append(nil))
		c.mu.Lock()
		defer c.mu.Unlock()
		b.running--
		b.attach(s, controlFrames(s))
	}()
}

// controlUrgency puts acks ahead of messages, whose urgency is 3.
const controlUrgency = 1

func controlFrames(s *quic.Stream) *frames { return &frames{from: bufio.NewReaderSize(s, 64)} }

// attach gives the end its control stream.
func (e *end) attach(s *quic.Stream, fs *frames) {
	s.SetPriority(controlUrgency, true)
	e.control = s
	e.owesReply = e.conn.mine(e.id)
	e.peerKnows = e.peerKnows || e.owesReply
	if e.pendingReset != 0 {
		e.resetControl(e.pendingReset)
	}
	e.running += 2
	go e.write()
	go e.read(fs)
}

func (e *end) write() {
	c := e.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	defer e.stopped()
	for !e.writeDone {
		frames, last := e.self.report()
		e.owesReply = false
		e.writeDone = last
		if len(frames) == 0 {
			if c.await(context.Background(), &e.due) != nil {
				return
			}
			continue
		}
		c.mu.Unlock()
		_, err := e.control.Write(frames)
		if last {
			_ = e.control.Close()
		}
		c.mu.Lock()
		if err != nil {
			return
		}
	}
}

func (e *end) read(fs *frames) {
	err := e.self.listen(fs)
	c := e.conn
	c.closeOnError(err)
	c.mu.Lock()
	defer c.mu.Unlock()
	defer e.stopped()
	e.markPeerKnows()
	if reset, ok := errors.AsType[*quic.StreamError](err); ok && reset.Remote {
		if r, ok := e.self.(*Receiver); ok && reset.ErrorCode == codeCancelled {
			r.cancelled()
		} else if ok || !e.over { // a sender that has read CloseReceiver knows every fate
			e.lose(true)
		}
	}
}

// handle passes the control stream's next frame to do, under the lock.
func (e *end) handle(fs *frames, do func(frame) error) (frame, error) {
	f, err := fs.next()
	if err != nil {
		return f, err
	}
	e.conn.mu.Lock()
	defer e.conn.mu.Unlock()
	e.markPeerKnows()
	if e.lost {
		return f, nil
	}
	return f, do(f)
}

// markPeerKnows sets peerKnows, and carries out a reset that was waiting for it.
func (e *end) markPeerKnows() {
	if !e.peerKnows {
		e.peerKnows = true
		if e.pendingReset != 0 {
			e.resetControl(e.pendingReset)
		}
	}
}

// resetControl resets this side's direction as soon as that is safe. For a lost
// channel it stops the other direction too.
func (e *end) resetControl(code quic.StreamErrorCode) {
	e.pendingReset = code
	e.writeDone = true
	e.due.notify()
	switch {
	case e.control == nil:
	case e.peerKnows:
		e.control.CancelWrite(code)
		if code == codeLost {
			e.control.CancelRead(code)
		}
	default:
		time.AfterFunc(resetTimeout, func() {
			e.conn.mu.Lock()
			defer e.conn.mu.Unlock()
			e.markPeerKnows()
		})
	}
}

func (e *end) stopped() {
	e.running--
	e.removeIfDone()
}

// removeIfDone takes the end out of the table if nothing more can need it there.
func (e *end) removeIfDone() {
	c := e.conn
	if c.ends[e.id] != e.self || !e.over || e.running > 0 || !e.lost && (e.control == nil || e.unclaimed) {
		return
	}
	delete(c.ends, e.id)
	if c.mine(e.id) {
		c.minted--
	}
	e.claim()
}

// claim stops counting the end among the unclaimed receivers.
func (e *end) claim() {
	if e.unclaimed {
		e.unclaimed = false
		e.conn.unclaimed--
		e.conn.room.notify()
	}
}

// lose ends a channel whose far end no application will ever see, and with it the
// channels that its messages carry. told says that the peer knows already.
func (e *end) lose(told bool) {
	if e.lost {
		return
	}
	c := e.conn
	// A reset has no effect on a peer that has read the control stream to its end, so
	// that peer is told on a new stream.
	if !told && c.mine(e.id) && e.control != nil && e.writeDone {
		go c.tellLost(e.id)
	}
	e.lost = true
	e.over = true
	e.peerKnows = e.peerKnows || told
	if e.running > 0 {
		e.resetControl(codeLost)
	}
	e.self.discard()
	e.changed.notify()
	e.removeIfDone()
}

func (c *Conn) tellLost(id channelID) {
	if s, err := c.quic.OpenUniStreamSync(c.Context()); err == nil {
		_, _ = s.Write(frame{kind: closedChannelLost, channel: id}.append(c.preface()))
		_ = s.Close()
	}
}
