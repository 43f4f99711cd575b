package ocapn

import (
	"context"
	"errors"
	"fmt"
	"strconv"
)

// slot names an object (o), a promise (p) or a question (q) on one connection. A
// message gives it as its sender sees it: + if the sender holds the thing itself.
type slot struct {
	kind, sign byte
	id         uint64
}

func (s slot) String() string { return fmt.Sprintf("%c%c%d", s.kind, s.sign, s.id) }

func parseSlot(v any) (slot, error) {
	text, _ := v.(string)
	if len(text) > 2 && (text[0] == 'o' || text[0] == 'p' || text[0] == 'q') && (text[1] == '+' || text[1] == '-') {
		if id, err := strconv.ParseUint(text[2:], 10, 63); err == nil {
			return slot{text[0], text[1], id}, nil
		}
	}
	return slot{}, fmt.Errorf("%.40q is not a slot", text)
}

// export is an object that the peer may call, and the messages that have named it.
type export struct {
	object *Object
	id     uint64
	sent   float64
}

// localPromise is a promise of this side, by its number. It holds nothing: its value is
// written when it is settled, and forgotten.
type localPromise uint64

// Ref is a capability of the peer's.
type Ref struct {
	conn     *Conn
	slot     slot
	received int // messages that have named it
}

// Call calls a method, and waits for its result.
func (r *Ref) Call(ctx context.Context, method string, args ...any) (any, error) {
	answer, err := r.ask(method, args...)
	if err != nil {
		return nil, err
	}
	defer answer.discard()
	return answer.Await(ctx)
}

func (r *Ref) ask(method string, args ...any) (*Promise, error) {
	return r.conn.ask(`"type":"CTP_CALL","target":"`+r.slot.String()+`"`, "method", []any{method, args})
}

// Release lets the peer forget the capability, which must not be used again. The
// end of the connection releases them all.
func (r *Ref) Release() {
	c := r.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.refs[r.slot] == r {
		delete(c.refs, r.slot)
		c.drop(r.slot, r.received)
	}
}

// Promise is a value that the peer has yet to give.
type Promise struct {
	conn     *Conn
	slot     slot
	received int
	settled  chan struct{}
	incoming
	err error
}

// incoming is a value that has arrived, with the memory and the new promises that it
// holds until it is awaited or freed.
type incoming struct {
	value    any
	weight   int // what it counts for in Conn.unread
	promises []*Promise
}

// Await returns the promise's value, or its rejection as an [*Error].
func (p *Promise) Await(ctx context.Context) (any, error) {
	for {
		select {
		case <-p.settled:
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
		c := p.conn
		c.mu.Lock()
		c.unread -= p.weight
		p.weight = 0
		p.promises = nil // they are the caller's now
		c.mu.Unlock()
		next, forwarded := p.value.(*Promise)
		if !forwarded {
			return p.value, p.err
		}
		p = next
	}
}

// discard frees a promise that no one will await, and the chain behind it.
func (p *Promise) discard() {
	p.conn.mu.Lock()
	defer p.conn.mu.Unlock()
	p.conn.free(incoming{promises: []*Promise{p}})
}

// The rest of this file runs under c.mu.

// free releases a value that nobody will read, and gives up the promises in it.
func (c *Conn) free(unwanted incoming) {
	c.unread -= unwanted.weight
	for left := unwanted.promises; len(left) > 0; {
		p := left[0]
		if c.promises[p.slot] == p {
			c.settle(p, incoming{}, errors.New("the promise was given up"))
		}
		c.unread -= p.weight
		left = append(left[1:], p.promises...)
		p.weight = 0
		p.promises = nil
	}
}

func (c *Conn) newPromise(s slot) *Promise {
	p := &Promise{conn: c, slot: s, settled: make(chan struct{})}
	c.promises[s] = p
	return p
}

// settle also drops the promise: Endo would otherwise keep its value, and through
// that the whole chain.
func (c *Conn) settle(p *Promise, with incoming, err error) {
	p.incoming = with
	p.err = err
	close(p.settled)
	delete(c.promises, p.slot)
	c.drop(p.slot, p.received)
}

// importSlot returns what one of a message's slots stands for.
func (c *Conn) importSlot(name any, into *incoming) (any, error) {
	s, err := parseSlot(name)
	ours := slot{s.kind, '-', s.id}
	switch {
	case err != nil:
		return nil, err
	case s.sign == '-' && s.kind == 'o':
		if e := c.exports[s.id]; e != nil {
			return e.object, nil
		}
		return nil, fmt.Errorf("there is no object %s", s)
	case s.sign == '-' || s.kind == 'q':
		p := &Promise{conn: c, settled: make(chan struct{}), err: errors.New("a promise cannot be passed back to where it is settled; await it first")}
		close(p.settled)
		return p, nil
	case len(c.refs)+len(c.promises) >= c.cfg.MaxSlots:
		return nil, fmt.Errorf("more than %d objects and promises are open", c.cfg.MaxSlots)
	case s.kind == 'o':
		if c.refs[ours] == nil {
			c.refs[ours] = &Ref{conn: c, slot: ours}
		}
		c.refs[ours].received++
		return c.refs[ours], nil
	}
	p := c.promises[ours]
	if p == nil {
		p = c.newPromise(ours)
		into.promises = append(into.promises, p)
	}
	p.received++
	return p, nil
}

// exportSlots returns the slots of a message that is about to be sent.
func (c *Conn) exportSlots(values []any) ([]slot, error) {
	fresh := 0
	for _, value := range values {
		if r, ok := value.(*Ref); ok && c.refs[r.slot] != r {
			return nil, errors.New("the capability has been released, or is of another connection")
		} else if o, ok := value.(*Object); ok && c.exported[o] == nil {
			fresh++
		}
	}
	if len(c.exports)+fresh > c.cfg.MaxSlots {
		return nil, fmt.Errorf("the peer holds %d objects, which is the limit; Endo frees them with gcImports", len(c.exports))
	}
	slots := make([]slot, len(values))
	for i, value := range values {
		switch thing := value.(type) {
		case localPromise:
			slots[i] = slot{'p', '+', uint64(thing)}
		case *Ref:
			slots[i] = thing.slot
		case *Object:
			e := c.exported[thing]
			if e == nil {
				e = &export{object: thing, id: c.serial.Add(1)}
				c.exported[thing] = e
				c.exports[e.id] = e
			}
			e.sent++
			slots[i] = slot{'o', '+', e.id}
		}
	}
	return slots, nil
}
