package aqueduct

import (
	"context"
	"io"
	"math/bits"
	"sync"
)

// Message is a message that has been received. Call Release on one that may have
// attachments: those that nobody takes stay open until then.
type Message struct {
	Payload []byte

	conn     *Conn
	attached []End // nil where one has been taken
	buffer   *[]byte
	cost     int
}

// Attachments returns how many channels the message came with.
func (m *Message) Attachments() int { return len(m.attached) }

// Sender takes attachment i. It returns nil if that is no sender, or has been taken.
func (m *Message) Sender(i int) *Sender { return take[*Sender](m, i) }

// Receiver takes attachment i. It returns nil if that is no receiver, or has been taken.
func (m *Message) Receiver(i int) *Receiver { return take[*Receiver](m, i) }

func take[T End](m *Message, i int) (e T) {
	if i >= 0 && i < len(m.attached) {
		var ok bool
		e, ok = m.attached[i].(T)
		if ok {
			m.attached[i] = nil
		}
	}
	return e
}

// Release cancels or closes the attachments that have not been taken, and lets
// Payload's memory be used for another message.
func (m *Message) Release() {
	m.conn.mu.Lock()
	defer m.conn.mu.Unlock()
	m.free(reject)
}

func (m *Message) free(drop func(End)) {
	for i, e := range m.attached {
		m.attached[i] = nil
		if e != nil {
			drop(e)
		}
	}
	if m.buffer != nil {
		buffers[sizeClass(len(*m.buffer))].Put(m.buffer)
	}
	m.Payload = nil
	m.buffer = nil
}

// buffers keeps the memory of large payloads, by power of two.
var buffers [bits.UintSize]sync.Pool

const (
	minPooled = 16 << 10
	// overhead is about what a queued message or a channel takes, beside payloads.
	overhead = 512
)

func sizeClass(size int) int { return bits.Len(uint(size - 1)) }

// capacity returns the memory that a payload takes.
func capacity(size int) int {
	if size < minPooled {
		return size
	}
	return 1 << sizeClass(size)
}

func (m *Message) allocate(size int) {
	if size < minPooled {
		m.Payload = make([]byte, size)
		return
	}
	m.buffer, _ = buffers[sizeClass(size)].Get().(*[]byte)
	if m.buffer == nil {
		m.buffer = new(make([]byte, capacity(size)))
	}
	m.Payload = (*m.buffer)[:size:size]
}

// receive reads a Message frame's payload, and queues the message or drops it.
func (c *Conn) receive(f frame, from io.Reader, by space) error {
	if c.sends(f.channel) {
		return violation("a message goes against its channel's direction")
	}
	if f.size > uint64(c.limits.Message) {
		return limitExceeded("a message of %d bytes; the limit is %d", f.size, c.limits.Message)
	}
	for _, id := range f.attached {
		if c.mine(id) || id == entrypoint {
			return violation("a message carries a channel that its sender cannot have made for it")
		}
	}
	m := &Message{conn: c, cost: capacity(int(f.size)) + overhead*(1+len(f.attached))}
	r, err := c.admit(f.channel, m.cost, by)
	if r == nil {
		if err == nil {
			_, err = io.CopyN(io.Discard, from, int64(f.size))
		}
		return cutShort(err)
	}
	m.allocate(int(f.size))
	_, err = io.ReadFull(from, m.Payload)

	c.mu.Lock()
	defer c.mu.Unlock()
	wanted := false
	if err == nil {
		wanted, err = r.record(f.number, by)
	}
	for i := 0; wanted && err == nil && i < len(f.attached); i++ {
		var e End
		e, err = c.endForAttachment(f.attached[i])
		m.attached = append(m.attached, e)
	}
	if !wanted || err != nil {
		r.hold(-m.cost)
		m.free(func(End) {}) // it has ends only if the connection is about to close
		return cutShort(err)
	}
	r.queue = append(r.queue, m)
	r.changed.notify()
	return nil
}

// admit holds room for a message in its channel's receiver, which it makes if the
// channel is the peer's. It returns nil if the message is to be dropped.
func (c *Conn) admit(id channelID, cost int, by space) (*Receiver, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var r *Receiver
	for {
		if r == nil {
			r, _ = c.ends[id].(*Receiver)
		}
		if r == nil && !c.mine(id) && c.unclaimed < c.limits.Unclaimed {
			r = &Receiver{end: end{unclaimed: true}}
			c.unclaimed++
			c.adopt(r, id)
		}
		switch {
		case r == nil && c.mine(id) || r != nil && r.over:
			return nil, nil
		case r != nil && r.hasRoom(cost):
			r.hold(cost)
			return r, nil
		case by == unreliable:
			return nil, nil
		}
		if err := c.await(context.Background(), &c.room); err != nil {
			return nil, err
		}
	}
}

// endForAttachment returns this side's end of a channel that a message carries.
func (c *Conn) endForAttachment(id channelID) (End, error) {
	e := c.ends[id]
	switch {
	case e != nil && !e.base().unclaimed:
		return nil, violation("channel %d is attached twice", id)
	case len(c.ends)-c.minted-c.unclaimed >= 2*c.limits.Channels:
		return nil, limitExceeded("more than %d channels are open", 2*c.limits.Channels)
	case e != nil:
		e.base().claim()
		e.base().removeIfDone()
		return e, nil
	case c.sends(id):
		e = NewSender(Ordered)
	default:
		e = NewReceiver()
	}
	c.adopt(e, id)
	c.room.notify()
	return e, nil
}
