package aqueduct

import (
	"context"
	"errors"
	"io"
	"math"
	"time"
)

// Receiver is the end of a channel that messages come out of.
type Receiver struct {
	end
	queue []*Message
	// held is the cost of the queue, and of the messages being read for it.
	held    int
	readers int // calls waiting in Recv
	// err follows the queue. It is io.EOF if the channel finished.
	err error

	// got holds the reliable messages that have come, and fresh those not yet acked.
	// The next ack starts at ackFrom.
	got, fresh spans
	ackFrom    uint64

	// Datagrams numbered below decided have been acked or nacked for good, and arrived
	// holds those above that have come. The sender has declared declared of them; those
	// below overdue have had their time to arrive.
	decided, overdue, declared uint64
	arrived                    spans
	timing                     bool

	// total counts the reliable messages, once the channel is finishing.
	finishing bool
	total     uint64
	begun     bool // a message has come
}

// NewReceiver returns the receiver of a new channel. It can be used once the Send
// that attaches it has returned. The peer chooses the channel's Mode.
func NewReceiver() *Receiver { return new(Receiver) }

// NewOneshotReceiver is NewReceiver for a channel of at most one message.
func NewOneshotReceiver() *Receiver { return &Receiver{end: end{oneshot: true}} }

// Recv returns the next message. After the last it returns io.EOF if the channel
// finished, and otherwise ErrCancelled, ErrClosed, ErrLost or the connection's error.
// If ctx ends first, the channel is unharmed.
func (r *Receiver) Recv(ctx context.Context) (*Message, error) {
	c := r.conn
	if c == nil {
		return nil, errUnattached
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	r.readers++
	defer func() { r.readers-- }()
	for len(r.queue) == 0 {
		if r.err != nil {
			return nil, r.err
		}
		c.room.notify()
		if err := c.await(ctx, &r.changed); err != nil {
			return nil, err
		}
	}
	m := r.queue[0]
	r.queue[0] = nil
	r.queue = r.queue[1:]
	r.hold(-m.cost)
	return m, nil
}

// Close ends the channel, and drops the messages that have not been read. The
// channels that those carry are closed or cancelled. It can be called at any time.
func (r *Receiver) Close() {
	if r.conn != nil {
		r.conn.mu.Lock()
		defer r.conn.mu.Unlock()
		r.close()
	}
}

func (r *Receiver) close() {
	if r.err == nil || len(r.queue) > 0 {
		r.abort(ErrClosed, reject)
	}
}

// reject ends a channel that has arrived, and that the application does not want.
func reject(e End) {
	switch e := e.(type) {
	case *Sender:
		e.cancel()
	case *Receiver:
		e.close()
	}
}

func loseInTransit(e End) { e.base().lose(false) }

func (r *Receiver) cancelled() {
	if !r.over {
		r.abort(ErrCancelled, loseInTransit)
	}
}

func (r *Receiver) discard() { r.abort(ErrLost, loseInTransit) }

// abort ends the channel at once, and passes the ends in its queue to drop.
func (r *Receiver) abort(err error, drop func(End)) {
	queue := r.queue
	r.over = true
	r.err = err
	r.queue = nil
	for _, m := range queue {
		r.hold(-m.cost)
		m.free(drop)
	}
	r.conn.room.notify()
	r.changed.notify()
	r.due.notify()
}

// hold counts cost against the receiver's and the connection's limits, or frees it if
// negative.
func (r *Receiver) hold(cost int) {
	r.held += cost
	r.conn.held += cost
	if cost < 0 {
		r.conn.room.notify()
	}
}

func (r *Receiver) hasRoom(cost int) bool {
	c := r.conn
	if r.held == 0 {
		return r.readers > 0 || c.held+cost <= c.limits.Memory
	}
	return r.held+cost <= c.limits.Queue && c.held+cost <= c.limits.Memory
}

// record notes that a message has come, and reports whether it is to be delivered.
func (r *Receiver) record(n uint64, by space) (bool, error) {
	count := r.total
	if by == unreliable {
		count = r.declared
	}
	switch {
	case r.over || by == unreliable && (n < r.decided || len(r.arrived) >= maxUnsettled):
		return false, nil
	case r.oneshot && (r.begun || n > 0):
		return false, violation("a oneshot channel has a second message")
	case r.finishing && n >= count || n == math.MaxUint64:
		return false, violation("message %d lies past its channel's end", n)
	case len(r.got) > maxUnsettled+1 || len(r.fresh) > maxUnsettled+1:
		return false, limitExceeded("a channel's messages have more than %d gaps", maxUnsettled)
	case by == reliable && !(r.got.add(n) && r.fresh.add(n)) || by == unreliable && !r.arrived.add(n):
		return false, violation("message %d came twice", n)
	}
	r.begun = true
	r.due.notify()
	return true, nil
}

func (r *Receiver) listen(fs *frames) error {
	for {
		f, err := r.handle(fs, r.onFrame)
		switch {
		case errors.Is(err, io.EOF):
			r.conn.mu.Lock()
			defer r.conn.mu.Unlock()
			if r.over {
				return nil
			}
			return violation("a control stream ended without FinishSender")
		case err != nil:
			return err
		case f.kind == finishSender:
			return fs.end()
		}
	}
}

// onFrame acts on a frame from the sender.
func (r *Receiver) onFrame(f frame) error {
	if f.kind != sentUnreliable && f.kind != finishSender {
		return misplaced(f)
	}
	most := uint64(math.MaxUint64)
	if r.oneshot {
		most = 1
	}
	switch {
	case f.number > most-r.declared:
		return violation("a channel declares more messages than it can have")
	case f.kind == sentUnreliable:
		r.declared += f.number
		r.timeDatagrams()
	case f.number < r.got.ceiling() || r.declared < max(r.decided, r.arrived.ceiling()):
		return violation("a channel finishes with fewer messages than have come")
	default:
		r.finishing = true
		r.total = f.number
		r.due.notify()
	}
	return nil
}

// timeDatagrams gives the datagrams that have been declared a while to arrive.
func (r *Receiver) timeDatagrams() {
	if r.timing || r.over || r.declared <= max(r.decided, r.overdue) {
		return
	}
	c := r.conn
	declared := r.declared
	r.timing = true
	time.AfterFunc(min(max(2*c.quic.ConnectionStats().SmoothedRTT, minGrace), maxGrace), func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		r.timing = false
		r.overdue = declared
		r.due.notify()
		r.timeDatagrams()
	})
}

func (r *Receiver) report() (frames []byte, last bool) {
	// A datagram can be acked only once all before it are acked or nacked.
	upTo := max(r.decided, r.overdue)
	n := 0
	for ; n < len(r.arrived) && (r.over || r.arrived[n].from <= upTo); n++ {
		upTo = max(upTo, r.arrived[n].to)
	}
	if upTo > r.decided {
		frames = frame{kind: ackNackUnreliable, runs: r.arrived[:n].runs(r.decided, upTo)}.append(nil)
		r.decided = upTo
		r.arrived = r.arrived[n:]
	}
	if !r.over && r.finishing && r.got.floor() == r.total && r.decided >= r.declared {
		r.over = true
		r.err = io.EOF
		r.changed.notify()
	}
	acks := frame{kind: ackReliable, runs: r.fresh.runs(r.ackFrom, 0)}
	if r.over {
		acks.kind = closeReceiver
	}
	if r.over || r.owesReply || len(r.fresh) > 0 {
		frames = acks.append(frames)
	}
	r.fresh = r.fresh[:0]
	r.ackFrom = r.got.floor()
	return frames, r.over
}
