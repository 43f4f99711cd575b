package pipestream

import (
	"bufio"
	"cmp"
	"crypto/tls"
	"errors"
	"net"
	"os"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// greetingTimeout bounds the handshake, and then the exchange of capabilities.
	greetingTimeout = 10 * time.Second
	// maxBacklog is how much may wait for a peer that does not read.
	maxBacklog = 16 << 20
)

// Heartbeat adjusts an endpoint's heartbeats. QUIC's own idle time-out, of 30
// seconds, applies in any case.
type Heartbeat struct {
	// Interval is how long the control stream stays silent: 30 seconds if zero.
	Interval time.Duration
	// Required closes a connection whose peer is silent for three intervals.
	Required bool
}

func (h Heartbeat) interval() time.Duration { return cmp.Or(h.Interval, 30*time.Second) }

func withALPN(c *tls.Config) *tls.Config {
	c = c.Clone()
	if c == nil {
		c = new(tls.Config)
	}
	c.NextProtos = []string{alpn}
	c.MinVersion = tls.VersionTLS13
	return c
}

// control is one end of a control stream. Sending never blocks, so it may be done
// under a lock, and entities never wait for the stream's flow control.
type control struct {
	conn   *quic.Conn
	stream *quic.Stream
	in     *bufio.Reader
	beat   Heartbeat
	agreed capabilitiesFrame

	outMu sync.Mutex
	out   []byte
	wake  chan struct{}
}

func newControl(conn *quic.Conn, stream *quic.Stream, beat Heartbeat) *control {
	stream.SetPriority(0, false)
	_ = stream.SetReadDeadline(time.Now().Add(greetingTimeout))
	return &control{conn: conn, stream: stream, in: bufio.NewReader(stream), beat: beat, wake: make(chan struct{}, 1)}
}

func (c *control) send(frames ...frame) {
	c.outMu.Lock()
	defer c.outMu.Unlock()
	if len(c.out) > maxBacklog {
		c.stream.CancelWrite(quic.StreamErrorCode(ControlReset)) // which makes write fail
		return
	}
	for _, f := range frames {
		c.out = f.appendTo(c.out)
	}
	select {
	case c.wake <- struct{}{}:
	default:
	}
}

// write runs until the connection closes.
func (c *control) write() {
	silence := time.NewTimer(c.beat.interval())
	defer silence.Stop()
	for batch := []byte(nil); ; silence.Reset(c.beat.interval()) {
		select {
		case <-c.stream.Context().Done():
			c.close(errorf(ControlReset, "the peer has stopped reading the control stream"))
			return
		case <-silence.C:
			c.send(statusFrame{entity: connectionLevel})
		case <-c.wake:
			c.outMu.Lock()
			batch, c.out = c.out, batch[:0]
			c.outMu.Unlock()
			_, _ = c.stream.Write(batch) // a failure ends the stream's context
		}
	}
}

// read returns the next frame that means something.
func (c *control) read() (frame, error) {
	for {
		f, err := readFrame(c.in)
		switch _, malformed := errors.AsType[*Error](err); {
		case malformed:
			return nil, err
		case errors.Is(err, os.ErrDeadlineExceeded):
			return nil, errorf(IdleTimeout, "the peer has been silent for too long")
		case errors.Is(err, net.ErrClosed): // as every error of a closed connection is
			return nil, fromQUIC(err)
		case err != nil:
			return nil, errorf(ControlReset, "the control stream has ended")
		}
		if _, skipped := f.(unknownFrame); !skipped {
			return f, nil
		}
	}
}

// negotiate reads the peer's capabilities.
func (c *control) negotiate(ours capabilitiesFrame) error {
	f, err := c.read()
	if err != nil {
		return err
	}
	theirs, ok := f.(capabilitiesFrame)
	if !ok {
		return errorf(EntityInvalid, "the first frame is not Capabilities")
	}
	c.agreed = agree(ours, theirs)
	return nil
}

// serve hands each frame but heartbeats to handle, until the connection closes.
func (c *control) serve(handle func(frame) error) {
	_ = c.stream.SetReadDeadline(time.Time{})
	for {
		if c.beat.Required {
			_ = c.stream.SetReadDeadline(time.Now().Add(3 * c.beat.interval()))
		}
		f, err := c.read()
		if err == nil {
			err = c.agreed.allows(f)
		}
		if s, ok := f.(statusFrame); err == nil && (!ok || s.status != heartbeat || s.cursor != 0) {
			err = handle(f)
		}
		if err != nil {
			c.close(err)
			return
		}
	}
}

// close ends the connection. The first reason stands.
func (c *control) close(err error) { closeConn(c.conn, err) }

func closeConn(conn *quic.Conn, err error) {
	e := asError(err)
	_ = conn.CloseWithError(quic.ApplicationErrorCode(e.Code), e.Message)
}
