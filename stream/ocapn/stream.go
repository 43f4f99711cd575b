package ocapn

import (
	"cmp"
	"context"
	"errors"
)

var errNoNode = errors.New("a stream's chain is made of nodes, each a record of a value and a promise or null")

func newNode(value, next any) map[string]any { return map[string]any{"value": value, "promise": next} }

// chain reads the peer's nodes.
type chain struct{ head any } // a node, or a promise of one

func (c *chain) next(ctx context.Context) (value any, last bool, err error) {
	v := c.head
	if p, ok := v.(*Promise); ok {
		if v, err = p.Await(ctx); err != nil {
			return nil, true, err
		}
	}
	node, _ := v.(map[string]any)
	next, linked := node["promise"]
	value, given := node["value"]
	if !given {
		value = Undefined{}
	}
	c.head = next
	if !linked {
		return nil, true, errNoNode
	}
	return value, next == nil, nil
}

// closed reports whether the chain is a last node and no more.
func (c *chain) closed() bool {
	node, _ := c.head.(map[string]any)
	next, linked := node["promise"]
	return linked && next == nil
}

func (c *chain) abandon() {
	if p, ok := c.head.(*Promise); ok {
		p.discard()
	}
}

// Iterator is a responder's side of one stream. Its methods are called in turn.
type Iterator interface {
	// Next takes the initiator's value, and gives one back. With done, that is the
	// stream's return value, whether the end is natural or early. An error rejects
	// the stream. A value is not used after the next call.
	Next(ctx context.Context, value any) (_ any, done bool, _ error)
	// Close is called once, before the initiator hears of the end. value is what the
	// initiator closed with, or else Undefined. cause is nil unless either side or the
	// connection has failed. An error rejects the stream.
	Close(value any, cause error) error
}

// Responder answers streams: as the producer of a reader, or the consumer of a writer.
type Responder struct {
	// Open starts a stream, and is not called for one that is closed at once. ctx ends
	// after Close, or with the connection.
	Open func(ctx context.Context) (Iterator, error)
	// Buffer is how many values a reader's producer sends before it is asked. Next is
	// given Undefined for those.
	Buffer int
}

// NewStream returns an object with the draft's interface. It reports the patterns,
// which may be nil, and leaves it to the peer to check values against them.
func NewStream(r Responder, yieldPattern, returnPattern any) *Object {
	o := &Object{Name: "Stream", Methods: map[string]Method{}, Streams: map[string]Responder{"stream": r}}
	o.describe(yieldPattern, "yieldPattern", "readPattern")
	o.describe(returnPattern, "returnPattern", "readReturnPattern")
	return o
}

func (o *Object) describe(pattern any, names ...string) {
	if pattern == nil {
		pattern = Undefined{}
	}
	for _, name := range names {
		o.Methods[name] = func(context.Context, []any) (any, error) { return pattern, nil }
	}
}

// serve runs one stream to its end. It writes each acknowledgement before it makes the
// next, so a peer that gives credit and does not read costs no memory.
func (r Responder) serve(ctx context.Context, c *Conn, head any, acknowledge resolver) {
	var (
		syn               = chain{head}
		it                Iterator
		closeValue, final any = Undefined{}, Undefined{}
		err               error
	)
	defer syn.abandon()
	for ahead := r.Buffer; ; ahead-- {
		var value any = Undefined{}
		var last bool
		if ahead <= 0 || syn.closed() {
			if value, last, err = syn.next(ctx); err != nil {
				break
			} else if last {
				closeValue = value
				break
			}
		}
		if it == nil {
			if it, err = r.Open(ctx); err != nil {
				_ = acknowledge(nil, err)
				return
			}
		}
		value, last, err = it.Next(ctx, value)
		if err != nil || last {
			final = value
			break
		}
		next, resolve := c.newLocalPromise()
		if err := acknowledge(newNode(value, next), nil); err != nil {
			_ = it.Close(Undefined{}, err)
			return
		}
		acknowledge = resolve
	}
	if it != nil {
		err = cmp.Or(err, it.Close(closeValue, err))
	}
	_ = acknowledge(newNode(final, nil), err) // failing that, the peer has gone
}

// Stream is an initiator's side of one stream, for one goroutine. It starts at the
// first call of a method, and lasts until one has reported its end.
type Stream struct {
	ref    *Ref
	method string
	// primed is how many nodes go before the first value, and lag how many values go
	// before the first acknowledgement is awaited.
	primed, lag int

	synchronize resolver
	ack         chain
	ended       bool
	final       any
	err         error
}

// NewReader consumes the stream that ref offers, and keeps buffer values asked for.
// With a buffer of 0 or 1 each Next's value goes to the matching call of the
// producer's; otherwise the producer first gets buffer-1 of Undefined.
func NewReader(ref *Ref, buffer int) *Stream {
	return &Stream{ref: ref, method: "stream", primed: buffer - 1}
}

// NewWriter produces for the stream that ref offers, and sends up to buffer values
// that have not been acknowledged. With a buffer of 0 or 1 each Next returns the
// answer to its own value; otherwise the first buffer-1 return Undefined at once.
func NewWriter(ref *Ref, buffer int) *Stream {
	return &Stream{ref: ref, method: "stream", lag: buffer - 1}
}

// start calls the responder. head is the first node, or nil for a promise of it.
func (s *Stream) start(head any) (err error) {
	if head == nil {
		head, s.synchronize = s.ref.conn.newLocalPromise()
	}
	answer, err := s.ref.ask(s.method, head)
	if err == nil {
		s.ack.head = answer
	}
	return err
}

func (s *Stream) put(value any) error {
	next, resolve := s.ref.conn.newLocalPromise()
	resolve, s.synchronize = s.synchronize, resolve
	return resolve(newNode(value, next), nil)
}

func (s *Stream) end(final any, err error) {
	s.ack.abandon()
	s.ended = true
	s.final = final
	s.err = err
}

// Next sends a value and returns the responder's next. With done, that is its return
// value, and later calls repeat it. An error ends the stream, as does the end of ctx.
func (s *Stream) Next(ctx context.Context, value any) (_ any, done bool, err error) {
	if s.ended {
		return s.final, true, s.err
	}
	if s.synchronize == nil {
		err = s.start(nil)
		for ; s.primed > 0 && err == nil; s.primed-- {
			err = s.put(Undefined{})
		}
	}
	if err == nil {
		err = s.put(value)
	}
	switch {
	case err != nil:
		s.end(nil, err)
		return nil, true, err
	case s.lag > 0:
		s.lag--
		return Undefined{}, false, nil
	}
	value, done, err = s.ack.next(ctx)
	if done {
		// A responder that is still running must not take this for a proper close.
		if err != nil {
			_ = s.synchronize(nil, err)
		}
		s.end(value, err)
	}
	return value, done, err
}

// Close ends the stream with a value, passes over the acknowledgements that are under
// way, and returns the last. Before any Next, the responder's iterator never starts.
func (s *Stream) Close(ctx context.Context, value any) (any, error) {
	switch {
	case s.ended:
	case s.synchronize == nil:
		s.drain(ctx, s.start(newNode(value, nil)))
	default:
		s.drain(ctx, s.synchronize(newNode(value, nil), nil))
	}
	return s.final, s.err
}

// Throw ends the stream with an error, and returns the responder's final answer as Close
// does. That is most often the same error.
func (s *Stream) Throw(ctx context.Context, cause error) (_ any, err error) {
	if !s.ended {
		if s.synchronize == nil {
			err = s.start(nil)
		}
		if err == nil {
			err = s.synchronize(nil, cmp.Or(cause, context.Canceled))
		}
		s.drain(ctx, err)
	}
	return s.final, s.err
}

func (s *Stream) drain(ctx context.Context, err error) {
	var value any
	for last := false; !last && err == nil; {
		value, last, err = s.ack.next(ctx)
	}
	s.end(value, err)
}
