package aqueduct

import (
	"context"
	"fmt"
	"slices"

	"github.com/quic-go/quic-go"
)

// Mode is how a sender's messages travel.
type Mode int

// The modes.
const (
	// Ordered messages share a stream.
	Ordered Mode = iota
	// Unordered messages have a stream each, so that none waits for another.
	Unordered
	// Unreliable messages are datagrams, and may be lost. One that has more than
	// 1,024 bytes, counting 10 for each attachment, is sent as Unordered.
	Unreliable
	// Oneshot makes a channel that finishes with its first message, which is reliable.
	Oneshot
)

// Sender is the end of a channel that messages go into.
type Sender struct {
	end
	mode Mode

	// stream carries the Ordered messages. busy says that a Send has it.
	stream *quic.SendStream
	busy   bool
	// writing counts the messages that have a number and are not yet written.
	writing int

	// For each space: the next number, the lowest that is neither acked nor nacked, and
	// the messages that are neither.
	next, floor [2]uint64
	pending     [2]map[uint64]*Receipt
	// acked holds the messages that are delivered if the sender proves reachable.
	acked    []*Receipt
	declared uint64 // datagrams

	finishing bool
	// err is why the channel ended without finishing.
	err error
}

// NewSender returns the sender of a new channel. It can be used once the Send that
// attaches it has returned, without waiting for that message to arrive.
func NewSender(mode Mode) *Sender {
	return &Sender{end: end{oneshot: mode == Oneshot}, mode: mode, pending: [2]map[uint64]*Receipt{{}, {}}}
}

// SetMode chooses how later messages travel. The entrypoint's sender, and any that
// came in a message, start as Ordered. Whether a channel is a oneshot is settled
// when it is made, and does not change.
func (s *Sender) SetMode(mode Mode) {
	if s.conn != nil {
		s.conn.mu.Lock()
		defer s.conn.mu.Unlock()
	}
	s.mode = mode
}

// Send sends a message, and does not keep payload. The ends in attach must be new:
// the caller keeps them, and the peer gets their opposites.
//
// Send waits while the receiver is behind. If ctx ends when the message is partly
// written, the channel is cancelled.
func (s *Sender) Send(ctx context.Context, payload []byte, attach ...End) (*Receipt, error) {
	c := s.conn
	switch {
	case c == nil:
		return nil, errUnattached
	case len(payload) > c.limits.Message || len(attach) > maxAttachments:
		return nil, fmt.Errorf("a message has %d bytes and %d attachments; the limits are %d and %d", len(payload), len(attach), c.limits.Message, maxAttachments)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	mode := s.mode
	if s.oneshot || mode == Unreliable && len(payload)+10*len(attach) > maxDatagram {
		mode = Unordered
	}
	stream, err := s.takeStream(ctx, mode)
	if err != nil {
		return nil, err
	}
	if mode == Ordered {
		defer s.releaseStream()
	}
	f, r, err := s.numberMessage(ctx, mode, attach)
	if err != nil {
		if stream != nil && stream != s.stream {
			stream.CancelWrite(codeCancelled)
		}
		return nil, err
	}
	// A stream starts with a preface, and only if it has a message.
	var head []byte
	if mode != Ordered || s.stream == nil {
		head = c.preface()
	}
	if mode == Ordered {
		s.stream = stream
	}
	f.size = uint64(len(payload))
	r.stream = stream
	if err := s.transmit(ctx, stream, f.append(head), payload); err != nil {
		return nil, err
	}
	if mode != Ordered && stream != nil {
		_ = stream.Close()
	}
	return r, nil
}

// usable says why no message can be sent.
func (s *Sender) usable() error {
	if s.err == nil && s.finishing {
		return ErrFinished
	}
	return s.err
}

// takeStream returns the stream for a message, or nil for a datagram.
func (s *Sender) takeStream(ctx context.Context, mode Mode) (*quic.SendStream, error) {
	c := s.conn
	for mode == Ordered && s.busy && s.usable() == nil {
		if err := c.await(ctx, &s.changed); err != nil {
			return nil, err
		}
	}
	if err := s.usable(); err != nil || mode == Unreliable {
		return nil, err
	}
	if mode == Ordered {
		s.busy = true
		if s.stream != nil {
			return s.stream, nil
		}
	}
	c.mu.Unlock()
	stream, err := c.quic.OpenUniStreamSync(ctx)
	c.mu.Lock()
	if err != nil && mode == Ordered {
		s.releaseStream()
	}
	return stream, fromQUIC(err)
}

func (s *Sender) releaseStream() {
	s.busy = false
	s.closeStream()
	s.changed.notify()
}

func (s *Sender) closeStream() {
	if s.finishing && !s.busy && s.stream != nil {
		_ = s.stream.Close()
	}
}

// numberMessage gives a message its number, and its attachments their channel IDs. From
// then on the message must be sent, or the channel cancelled.
func (s *Sender) numberMessage(ctx context.Context, mode Mode, attach []End) (frame, *Receipt, error) {
	c := s.conn
	for s.usable() == nil && len(s.pending[reliable])+len(s.pending[unreliable])+len(s.acked) >= maxUnsettled {
		if err := c.await(ctx, &s.changed); err != nil {
			return frame{}, nil, err
		}
	}
	if err := s.usable(); err != nil {
		return frame{}, nil, err
	}
	if err := c.alive(ctx); err != nil {
		return frame{}, nil, err
	}
	if len(attach) > 0 && c.minted+len(attach) > c.limits.Channels {
		return frame{}, nil, fmt.Errorf("this side has %d channels open; the limit is %d", c.minted, c.limits.Channels)
	}
	for i, e := range attach {
		if e.base().conn != nil || slices.Contains(attach[:i], e) {
			return frame{}, nil, fmt.Errorf("attachment %d has been attached before", i)
		}
	}
	by := reliable
	if mode == Unreliable {
		by = unreliable
	}
	f := frame{kind: message, channel: s.id, number: s.next[by]}
	r := &Receipt{conn: c, links: slices.Clone(attach)}
	for _, e := range attach {
		f.attached = append(f.attached, c.mint(e))
	}
	s.pending[by][f.number] = r
	s.next[by]++
	s.finishing = s.oneshot
	return f, r, nil
}

// transmit writes a numbered message, letting go of the lock meanwhile.
func (s *Sender) transmit(ctx context.Context, stream *quic.SendStream, head, payload []byte) (err error) {
	c := s.conn
	s.writing++
	c.mu.Unlock()
	if len(payload) <= maxDatagram {
		head = append(head, payload...)
		payload = nil
	}
	if stream == nil {
		// One that cannot be sent is nacked like any other that does not arrive.
		_ = c.quic.SendDatagram(head)
	} else {
		stop := context.AfterFunc(ctx, func() { stream.CancelWrite(codeCancelled) })
		_, err = stream.Write(head)
		if err == nil && len(payload) > 0 {
			_, err = stream.Write(payload)
		}
		interrupted := !stop()
		if interrupted {
			err = context.Cause(ctx)
		}
	}
	c.mu.Lock()
	s.writing--
	if stream == nil || s.finishing {
		s.due.notify()
	}
	switch {
	case err == nil:
		return nil
	case s.err != nil:
		return s.err
	case c.err() == nil:
		s.cancel()
	}
	return fromQUIC(err)
}

// Finish ends the channel after the messages that have been sent. It does not wait.
func (s *Sender) Finish() {
	if s.conn == nil {
		return
	}
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if s.usable() == nil {
		s.finishing = true
		s.closeStream()
		s.due.notify()
		s.changed.notify()
	}
}

// Cancel abandons the channel, with the messages that the receiver has not yet read.
// After Finish it does nothing, so it can be deferred.
func (s *Sender) Cancel() {
	if s.conn == nil {
		return
	}
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	if !s.finishing {
		s.cancel()
	}
}

func (s *Sender) cancel() {
	if s.err == nil && !s.over {
		s.err = ErrCancelled
		s.resetStreams(codeCancelled)
		s.resetControl(codeCancelled)
		s.changed.notify()
	}
}

func (s *Sender) resetStreams(code quic.StreamErrorCode) {
	for _, r := range s.pending[reliable] {
		r.stream.CancelWrite(code)
	}
	if s.stream != nil && (!s.finishing || s.busy) {
		s.stream.CancelWrite(code)
	}
}

// Wait waits for the channel to end. It returns nil if the channel finished with
// every reliable message delivered, and otherwise ErrCancelled, ErrClosed, ErrLost,
// or the error of ctx or of the connection.
func (s *Sender) Wait(ctx context.Context) error {
	if s.conn == nil {
		return errUnattached
	}
	s.conn.mu.Lock()
	defer s.conn.mu.Unlock()
	for s.err == nil && !(s.over && s.reachable) {
		if err := s.conn.await(ctx, &s.changed); err != nil {
			return err
		}
	}
	return s.err
}

func (s *Sender) report() (frames []byte, last bool) {
	if n := s.next[unreliable] - s.declared; n > 0 || s.owesReply {
		frames = frame{kind: sentUnreliable, number: n}.append(nil)
		s.declared = s.next[unreliable]
	}
	// Until every write has succeeded, the channel may yet have to be cancelled.
	last = s.finishing && s.writing == 0
	if last {
		frames = frame{kind: finishSender, number: s.next[reliable]}.append(frames)
	}
	return frames, last
}
