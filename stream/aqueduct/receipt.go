package aqueduct

import (
	"context"
	"errors"
	"io"

	"github.com/quic-go/quic-go"
)

// Receipt tells a sender what became of a message.
type Receipt struct {
	conn   *Conn
	stream *quic.SendStream // nil for a datagram
	// links holds the ends that share the message's fate.
	links []End

	settled bool
	err     error
	changed signal
}

// Wait returns nil once the message is delivered: it is in the queue of a receiver
// that the peer's application has or can get. (It is still dropped unread if that
// channel is cancelled or closed first.) ErrLost means that the application has not
// seen it and never will. Any other error, of ctx or the connection, says neither.
func (r *Receipt) Wait(ctx context.Context) error {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	for !r.settled {
		if err := r.conn.await(ctx, &r.changed); err != nil {
			return err
		}
	}
	return r.err
}

// settle passes a message's fate on to the channels that it carried.
func (r *Receipt) settle(err error) {
	links := r.links
	r.settled = true
	r.err = err
	r.links = nil
	r.stream = nil
	r.changed.notify()
	for _, e := range links {
		if err != nil {
			e.base().lose(false)
			continue
		}
		e.base().reachable = true
		if s, ok := e.(*Sender); ok {
			s.settleAcked(nil)
		}
	}
}

func (s *Sender) settleAcked(err error) {
	acked := s.acked
	s.acked = nil
	for _, r := range acked {
		r.settle(err)
	}
	s.changed.notify()
}

func (s *Sender) listen(fs *frames) error {
	for {
		f, err := s.handle(fs, s.onFrame)
		switch {
		case errors.Is(err, io.EOF):
			return violation("a control stream ended without CloseReceiver")
		case err != nil:
			return err
		case f.kind == closeReceiver:
			return fs.end()
		}
	}
}

// onFrame acts on a frame from the receiver.
func (s *Sender) onFrame(f frame) error {
	switch f.kind {
	case ackReliable:
		return s.applyAcks(reliable, f.runs)
	case ackNackUnreliable:
		return s.applyAcks(unreliable, f.runs)
	case closeReceiver:
		if err := s.applyAcks(reliable, f.runs); err != nil {
			return err
		}
		if s.err == nil && (!s.finishing || len(s.pending[reliable]) > 0) {
			s.err = ErrClosed
		}
		s.over = true
		if !s.writeDone {
			s.resetControl(codeCancelled)
		}
		s.nackPending(codeCancelled)
		return nil
	}
	return misplaced(f)
}

// applyAcks applies ranges that start at a space's lowest open number. A negative range
// nacks datagrams, and says nothing of reliable messages.
func (s *Sender) applyAcks(by space, runs []uint64) error {
	at := s.floor[by]
	pending := s.pending[by]
	for i, length := range runs {
		if length > s.next[by]-at {
			return violation("an ack or nack names a message that was not sent")
		}
		acks := i%2 == 0
		for n := at; n < at+length && (acks || by == unreliable); n++ {
			r := pending[n]
			if r == nil {
				return violation("message %d is acked twice", n)
			}
			delete(pending, n)
			if acks {
				s.acked = append(s.acked, r)
			} else {
				r.settle(ErrLost)
			}
		}
		at += length
	}
	for s.floor[by] < s.next[by] && pending[s.floor[by]] == nil {
		s.floor[by]++
	}
	if s.reachable {
		s.settleAcked(nil)
	}
	s.changed.notify()
	return nil
}

func (s *Sender) nackPending(code quic.StreamErrorCode) {
	s.resetStreams(code)
	for _, pending := range s.pending {
		for _, r := range pending {
			r.settle(ErrLost)
		}
		clear(pending)
	}
	s.changed.notify()
}

func (s *Sender) discard() {
	s.err = ErrLost
	s.nackPending(codeLost)
	s.settleAcked(ErrLost)
}
