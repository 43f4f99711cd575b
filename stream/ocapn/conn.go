package ocapn

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// dropDelay is how long a drop waits for a message to travel with.
	dropDelay = 50 * time.Millisecond
	// disconnectTimeout is how long a connection that has ended tries to tell the peer
	// why.
	disconnectTimeout = time.Second
	// slotText is the most that a slot adds to a message.
	slotText = 24
)

// Conn is one CapTP connection. It is safe for concurrent use.
type Conn struct {
	cfg       Config
	transport io.ReadWriteCloser
	bootstrap *Object
	ctx       context.Context
	stop      context.CancelCauseFunc
	work      sync.WaitGroup
	serial    atomic.Uint64 // numbers all of this side's slots

	writing        sync.Mutex // taken before mu, and never by the goroutine that reads
	message, frame []byte

	mu       sync.Mutex
	exports  map[uint64]*export
	exported map[*Object]*export
	refs     map[slot]*Ref
	promises map[slot]*Promise // that are pending
	answers  map[slot]*answer
	returned []*answer // oldest first
	drops    [][]byte
	dropping chan struct{}
	calls    int
	unread   int
}

// NewConn speaks CapTP on a transport, which it closes when ctx ends, the peer
// leaves or Close is called. The peer starts out with bootstrap, which may be nil.
func NewConn(ctx context.Context, transport io.ReadWriteCloser, bootstrap *Object, cfg Config) *Conn {
	c := &Conn{
		cfg: cfg.withDefaults(), transport: transport, bootstrap: bootstrap, dropping: make(chan struct{}, 1),
		exports: map[uint64]*export{}, exported: map[*Object]*export{},
		refs: map[slot]*Ref{}, promises: map[slot]*Promise{}, answers: map[slot]*answer{},
	}
	c.ctx, c.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	unwatch := context.AfterFunc(ctx, func() { c.fail(context.Cause(ctx)) })
	c.work.Go(func() { c.fail(c.read()) })
	c.work.Go(c.sendDrops)
	c.work.Go(func() {
		<-c.ctx.Done()
		unwatch()
		c.disconnect()
	})
	return c
}

// Bootstrap returns the capability that the peer offers to all.
func (c *Conn) Bootstrap(ctx context.Context) (*Ref, error) {
	answer, err := c.ask(`"type":"CTP_BOOTSTRAP"`, "", nil)
	if err != nil {
		return nil, err
	}
	defer answer.discard()
	v, err := answer.Await(ctx)
	ref, ok := v.(*Ref)
	if err == nil && !ok {
		err = errors.New("the peer offers no bootstrap object")
	}
	return ref, err
}

// Wait returns why the connection ended, once it has and its methods have returned.
func (c *Conn) Wait() error {
	c.work.Wait()
	return context.Cause(c.ctx)
}

// Close ends the connection, and waits as Wait does. A method must not call it.
func (c *Conn) Close() error {
	c.fail(errors.New("it was closed"))
	c.work.Wait()
	return nil
}

// fail ends the connection. The cause is not wrapped, so that no caller mistakes it for
// the io.EOF of a stream.
func (c *Conn) fail(why error) { c.stop(fmt.Errorf("%w: %s", ErrDisconnected, why.Error())) }

// disconnect rejects the pending promises, tells the peer why, and closes the transport.
func (c *Conn) disconnect() {
	why := context.Cause(c.ctx)
	c.mu.Lock()
	for _, p := range c.promises {
		c.settle(p, incoming{}, why)
	}
	c.mu.Unlock()
	shut := sync.OnceFunc(func() { _ = c.transport.Close() })
	defer shut()
	timer := time.AfterFunc(disconnectTimeout, shut)
	defer timer.Stop()
	text, _ := json.Marshal(map[string]any{"type": "CTP_DISCONNECT", "epoch": 0, "reason": why.Error()})
	c.writing.Lock()
	defer c.writing.Unlock()
	_, _ = c.transport.Write(appendNetstring(nil, text))
}

func (c *Conn) read() (err error) {
	in := bufio.NewReader(c.transport)
	var message []byte
	for {
		message, err = readNetstring(in, message, c.cfg.MaxMessage)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return errors.New("the peer hung up")
		} else if err != nil {
			return err
		}
		if err := c.receive(string(message)); err != nil {
			c.fail(err)
			// Keep reading: a peer that is blocked in a write would never read the reason.
			_, _ = io.Copy(io.Discard, in)
			return err
		}
	}
}

// send writes a message: the fields in head, and value under key if there is a key.
// After an error either the connection has ended, or nothing was sent.
func (c *Conn) send(head, key string, value any) error {
	c.writing.Lock()
	defer c.writing.Unlock()
	e := encoder{out: append(append(c.message[:0], `{"epoch":0,`...), head...)}
	if key != "" {
		e.raw(`,"` + key + `":{"body":"`)
		if err := e.value(value, 0); err != nil {
			return err
		}
		e.raw(`","slots":[`)
		if len(e.out)+slotText*(len(e.slots)+1) > c.cfg.MaxMessage {
			return fmt.Errorf("the value does not fit a message of %d bytes", c.cfg.MaxMessage)
		}
		c.mu.Lock()
		slots, err := c.exportSlots(e.slots)
		c.mu.Unlock()
		if err != nil {
			return err
		}
		for i, s := range slots {
			if i > 0 {
				e.raw(",")
			}
			e.raw(`"` + s.String() + `"`)
		}
		e.raw("]}")
	}
	c.message = append(e.out, '}') //nolint:gocritic // e.out is c.message, grown
	return c.write(appendNetstring(c.frame[:0], c.message))
}

// write adds the drops that are waiting. The caller holds c.writing.
func (c *Conn) write(frame []byte) error {
	c.mu.Lock()
	for _, drop := range c.drops {
		frame = appendNetstring(frame, drop)
	}
	c.drops = nil
	c.frame = frame
	c.mu.Unlock()
	if len(frame) == 0 || c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	timer := time.AfterFunc(c.cfg.WriteTimeout, func() {
		c.fail(fmt.Errorf("the peer read nothing for %v", c.cfg.WriteTimeout))
	})
	defer timer.Stop()
	if _, err := c.transport.Write(frame); err != nil {
		c.fail(err)
		return context.Cause(c.ctx)
	}
	return nil
}

// drop tells the peer, soon, that a slot is no longer held. The caller holds c.mu.
func (c *Conn) drop(s slot, received int) {
	if len(c.drops) > 2*c.cfg.MaxSlots {
		c.fail(errors.New("the peer writes and does not read"))
		return
	}
	c.drops = append(c.drops, fmt.Appendf(nil, `{"type":"CTP_DROP","epoch":0,"slotID":"%s","decRefs":%d}`, s, received))
	select {
	case c.dropping <- struct{}{}:
	default:
	}
}

func (c *Conn) sendDrops() {
	for {
		select {
		case <-c.dropping:
		case <-c.ctx.Done():
			return
		}
		select {
		case <-time.After(dropDelay):
		case <-c.ctx.Done():
			return
		}
		c.writing.Lock()
		_ = c.write(c.frame[:0]) // it has ended the connection
		c.writing.Unlock()
	}
}

// ask sends a question, and returns the promise of its answer.
func (c *Conn) ask(head, key string, value any) (*Promise, error) {
	question := slot{'q', '-', c.serial.Add(1)}
	c.mu.Lock()
	p := c.newPromise(question)
	p.received = 1
	c.mu.Unlock()
	if err := c.send(head+`,"questionID":"`+question.String()+`"`, key, value); err != nil {
		p.discard()
		return nil, err
	}
	return p, nil
}

// resolver settles one of the peer's promises. If a value cannot be sent, it rejects
// the promise instead and returns why.
type resolver func(value any, rejection error) error

func (c *Conn) resolver(head, fulfilled, rejected string) resolver {
	return func(value any, rejection error) error {
		if rejection != nil {
			return c.send(head, rejected, rejection)
		}
		err := c.send(head, fulfilled, value)
		if err != nil {
			_ = c.send(head, rejected, err)
		}
		return err
	}
}

// newLocalPromise makes a promise, which must be sent before it is resolved.
func (c *Conn) newLocalPromise() (localPromise, resolver) {
	id := c.serial.Add(1)
	return localPromise(id), c.resolver(`"type":"CTP_RESOLVE","promiseID":"`+slot{'p', '-', id}.String()+`"`, "res", "rej")
}
