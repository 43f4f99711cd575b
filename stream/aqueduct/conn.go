package aqueduct

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/quic-go/quic-go"
)

// Conn is one side of a connection.
type Conn struct {
	quic   *quic.Conn
	limits Limits
	server bool

	// greeted is set by the stream that becomes the connection's control stream.
	greeted atomic.Bool
	// greet, on a server, answers the client's headers.
	greet func(Headers) (Headers, error)
	// ready is closed once peer and entry are set. Other frames wait for it.
	ready chan struct{}
	peer  Headers
	entry *Receiver

	// mu guards what follows, and every end of every channel. It is never held
	// across a call that can block.
	mu   sync.Mutex
	ends map[channelID]End
	next [1 << flagBits]channelID // index to mint, by flags
	// minted counts the ends that this side made, and unclaimed the receivers whose
	// own message has not come.
	minted, unclaimed int
	// held is the cost of all messages that are unread or being read.
	held int
	// room is notified when a waiting message may now be admitted or dropped.
	room signal
}

// Config configures a client.
type Config struct {
	// TLS may be nil, to verify the server in the usual way.
	TLS     *tls.Config
	Headers Headers
	Limits  Limits
}

// Dial connects to HOST:PORT, and returns the sender of the entrypoint channel. It
// does not wait for the server's headers: a refusal shows as a later call's error.
func Dial(ctx context.Context, address string, cfg Config) (*Conn, *Sender, error) {
	if err := cfg.Headers.check(); err != nil {
		return nil, nil, err
	}
	q, err := quic.DialAddr(ctx, address, withALPN(cfg.TLS), cfg.Limits.withDefaults().quic())
	if err != nil {
		return nil, nil, err
	}
	return startClient(ctx, q, cfg)
}

func newConn(q *quic.Conn, limits Limits, server bool) *Conn {
	return &Conn{quic: q, limits: limits.withDefaults(), server: server, ready: make(chan struct{}), ends: map[channelID]End{}}
}

func startClient(ctx context.Context, q *quic.Conn, cfg Config) (*Conn, *Sender, error) {
	c := newConn(q, cfg.Limits, false)
	entry := NewSender(Ordered)
	c.mint(entry)
	entry.reachable = true
	c.start()
	control, err := q.OpenStreamSync(ctx)
	if err == nil {
		_, err = control.Write(greeting(cfg.Headers))
	}
	if err != nil {
		_ = c.Close()
		return nil, nil, fromQUIC(err)
	}
	go func() {
		fs := &frames{from: bufio.NewReader(control)}
		f, err := fs.next()
		if err == nil && (f.kind != connectionControl || !fs.versioned) {
			err = misplaced(f)
		}
		if err == nil {
			c.peer = f.headers
			close(c.ready)
			err = fs.end()
		}
		c.controlEnded(err)
	}()
	return c, entry, nil
}

func greeting(h Headers) []byte {
	return frame{kind: connectionControl, headers: h}.append(frame{kind: version}.append(nil))
}

// controlEnded closes the connection, which cannot outlast its control stream.
func (c *Conn) controlEnded(err error) {
	c.closeOnError(err)
	c.closeOnError(violation("the connection's control stream ended"))
}

func (c *Conn) start() {
	if !c.quic.ConnectionState().SupportsDatagrams.Remote {
		c.closeOnError(violation("QUIC datagrams are not enabled"))
	}
	ctx := c.Context()
	go func() {
		timeout := time.NewTimer(greetingTimeout)
		defer timeout.Stop()
		select {
		case <-timeout.C:
			c.closeOnError(violation("no headers came in %v", greetingTimeout))
			return
		case <-ctx.Done():
			return
		case <-c.ready:
		}
		go func() {
			for b, err := c.quic.ReceiveDatagram(ctx); err == nil; b, err = c.quic.ReceiveDatagram(ctx) {
				c.closeOnError(c.readMessages(bytes.NewReader(b), unreliable))
			}
		}()
		for s, err := c.quic.AcceptUniStream(ctx); err == nil; s, err = c.quic.AcceptUniStream(ctx) {
			go func() { c.closeOnError(c.readMessages(bufio.NewReaderSize(s, 1024), reliable)) }()
		}
	}()
	go func() {
		for s, err := c.quic.AcceptStream(ctx); err == nil; s, err = c.quic.AcceptStream(ctx) {
			go func() { c.closeOnError(c.acceptControl(s)) }()
		}
	}()
}

// acceptControl finds what a bidirectional stream is for.
func (c *Conn) acceptControl(s *quic.Stream) error {
	fs := controlFrames(s)
	f, err := fs.next()
	switch {
	case err != nil:
	case f.kind == connectionControl && c.server && fs.versioned && !c.greeted.Swap(true):
		c.controlEnded(c.answer(s, fs, f.headers))
		return nil
	case f.kind != channelControl:
		return misplaced(f)
	case !c.mine(f.channel):
		return violation("a ChannelControl frame names a channel that its sender made")
	default:
		if _, err := c.PeerHeaders(context.Background()); err != nil {
			return err
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if e := c.ends[f.channel]; e != nil && e.base().control == nil {
			e.base().attach(s, fs)
			return nil
		}
	}
	// The stream belongs to a ghost receiver (see end), or its channel is lost.
	s.CancelWrite(codeLost)
	s.CancelRead(codeLost)
	return err
}

// answer greets a client, and returns when the control stream ends.
func (c *Conn) answer(s *quic.Stream, fs *frames, theirs Headers) error {
	c.peer = theirs
	ours, err := c.greet(theirs)
	if err == nil {
		err = ours.check()
	}
	if err != nil {
		return &Error{Code: Refused, Message: err.Error()}
	}
	if _, err := s.Write(greeting(ours)); err != nil {
		return err
	}
	c.mu.Lock()
	c.entry = NewReceiver()
	c.adopt(c.entry, entrypoint)
	c.mu.Unlock()
	close(c.ready)
	return fs.end()
}

// readMessages reads a unidirectional stream or a datagram to its end.
func (c *Conn) readMessages(from source, by space) error {
	fs := &frames{from: from}
	for first := true; ; first = false {
		f, err := fs.next()
		switch {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
		case f.kind == message:
			err = c.receive(f, from, by)
		case f.kind != closedChannelLost || by == unreliable || !first:
			err = misplaced(f)
		case c.mine(f.channel) || f.channel == entrypoint:
			err = violation("a ClosedChannelLost frame names a channel that its sender did not attach")
		default:
			err = fs.end()
			if err == nil {
				c.mu.Lock()
				defer c.mu.Unlock()
				if e := c.ends[f.channel]; e != nil {
					e.base().lose(true)
				}
			}
			return err
		}
		if err != nil {
			return err
		}
	}
}

// mine reports whether this side minted id.
func (c *Conn) mine(id channelID) bool { return (id&byServer != 0) == c.server }

// sends reports whether this side has id's sender.
func (c *Conn) sends(id channelID) bool { return (id&toClient != 0) == c.server }

// preface starts a stream or datagram.
func (c *Conn) preface() []byte {
	select {
	case <-c.ready:
		return nil
	default:
		return frame{kind: version}.append(nil)
	}
}

// PeerHeaders waits for the other side's headers, which the caller must not change.
func (c *Conn) PeerHeaders(ctx context.Context) (Headers, error) {
	select {
	case <-c.ready:
		return c.peer, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case <-c.Context().Done():
		return nil, c.err()
	}
}

// Context ends when the connection does.
func (c *Conn) Context() context.Context { return c.quic.Context() }

// BytesMoved returns how many bytes the connection has sent and received, in packets of any
// kind. It grows while a long message is still on its way.
func (c *Conn) BytesMoved() uint64 {
	stats := c.quic.ConnectionStats()
	return stats.BytesSent + stats.BytesReceived
}

// RemoteAddr returns the other side's address.
func (c *Conn) RemoteAddr() net.Addr { return c.quic.RemoteAddr() }

// Close ends the connection at once. What has not been acked may not arrive.
func (c *Conn) Close() error { return c.CloseWithError(NoError, "") }

// CloseWithError is Close with a reason, which the peer gets as an *Error.
func (c *Conn) CloseWithError(code Code, reason string) error {
	const fitsAPacket = 900
	return c.quic.CloseWithError(quic.ApplicationErrorCode(code), strings.ToValidUTF8(reason[:min(len(reason), fitsAPacket)], ""))
}

// closeOnError closes the connection if err is an *Error of this side's. Any other error
// is a stream's reset or the connection's end.
func (c *Conn) closeOnError(err error) {
	if e, ok := errors.AsType[*Error](err); ok && !e.Remote {
		_ = c.CloseWithError(e.Code, e.Message)
	}
}

// err says why the connection has ended, if it has.
func (c *Conn) err() error { return fromQUIC(context.Cause(c.Context())) }

func fromQUIC(err error) error {
	if app, ok := errors.AsType[*quic.ApplicationError](err); ok {
		return &Error{Code(app.ErrorCode), app.ErrorMessage, app.Remote}
	}
	return err
}

// signal is a condition on Conn.mu that can be awaited together with a context.
type signal struct{ waiting chan struct{} }

func (s *signal) notify() {
	if s.waiting != nil {
		close(s.waiting)
		s.waiting = nil
	}
}

// await releases c.mu until s is notified, or ctx or the connection ends. It returns an
// error only if they had ended before the call, so that the caller checks its condition
// once more.
func (c *Conn) await(ctx context.Context, s *signal) error {
	if err := c.alive(ctx); err != nil {
		return err
	}
	if s.waiting == nil {
		s.waiting = make(chan struct{})
	}
	notified := s.waiting
	c.mu.Unlock()
	defer c.mu.Lock()
	select {
	case <-notified:
	case <-ctx.Done():
	case <-c.Context().Done():
	}
	return nil
}

func (c *Conn) alive(ctx context.Context) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return c.err()
}
