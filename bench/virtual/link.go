package virtual

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
)

// Link is the path between the two nodes.
type Link struct {
	// Rate is in bits a second.
	Rate      float64
	RoundTrip time.Duration
	// FlowRates holds, by transport, the rate to which each connection is held, if it is.
	FlowRates map[string]float64
	// Blocked is a transport by which no connection can be made.
	Blocked string
}

const (
	// A connection starts as TCP does, and doubles its window each round trip up to what a
	// stock kernel allows.
	firstWindow = 14 << 10
	lastWindow  = 4 << 20

	minChunk, maxChunk = 4 << 10, 256 << 10
	// A direction buffers this many chunks at each end.
	bufferedChunks = 64
)

var errReset = errors.New("connection reset")

// direction is one way along the link, which its connections share.
type direction struct {
	Link
	mu     sync.Mutex
	freeAt time.Time
}

// carry returns when size bytes will have left.
func (d *direction) carry(size int) time.Time {
	d.mu.Lock()
	defer d.mu.Unlock()
	if now := time.Now(); d.freeAt.Before(now) {
		d.freeAt = now
	}
	d.freeAt = d.freeAt.Add(timeFor(size, d.Rate))
	return d.freeAt
}

func timeFor(bytes int, bitsPerSecond float64) time.Duration {
	return time.Duration(8 * float64(bytes) / bitsPerSecond * float64(time.Second))
}

type chunk struct {
	data []byte
	due  time.Time
}

// pipe is one direction of one connection.
type pipe struct {
	conn            *Conn
	unsent, arrived chan chunk
	head            chunk // the reader's
	offset          int
	chunkSize       int
}

func newPipe(c *Conn, d *direction) *pipe {
	p := &pipe{conn: c, unsent: make(chan chunk, bufferedChunks), arrived: make(chan chunk, 16*bufferedChunks)}
	// A chunk holds the link for a millisecond at most.
	p.chunkSize = min(max(int(d.Rate/8/1000), minChunk), maxChunk)
	go p.send(d)
	return p
}

func (p *pipe) send(d *direction) {
	window := float64(firstWindow)
	for {
		var next chunk
		select {
		case next = <-p.unsent:
		case <-p.conn.ctx.Done():
			return
		}
		// The flow lets the chunk out little by little, as its window grows.
		paced := time.Now()
		for left := len(next.data); left > 0; {
			step := min(left, int(window/4))
			rate := 8 * window / max(d.RoundTrip, time.Microsecond).Seconds()
			if limit := d.FlowRates[p.conn.Transport]; limit > 0 {
				rate = min(rate, limit)
			}
			paced = paced.Add(timeFor(step, rate))
			window = min(window+0.69*float64(step), lastWindow)
			left -= step
		}
		left := d.carry(len(next.data))
		if paced.After(left) {
			left = paced
		}
		if !p.conn.sleepUntil(left) || p.conn.frozen.Load() {
			return
		}
		next.due = left.Add(d.RoundTrip / 2)
		select {
		case p.arrived <- next:
		case <-p.conn.ctx.Done():
			return
		}
	}
}

func (p *pipe) Write(b []byte) (int, error) {
	for written := 0; written < len(b); {
		data := wire.Alloc(min(len(b)-written, p.chunkSize))
		written += copy(data, b[written:])
		select {
		case p.unsent <- chunk{data: data}:
		case <-p.conn.ctx.Done():
			return 0, errReset
		}
	}
	return len(b), nil
}

func (p *pipe) Read(b []byte) (int, error) {
	if p.offset == len(p.head.data) {
		wire.Free(p.head.data)
		p.head, p.offset = chunk{}, 0
		select {
		case p.head = <-p.arrived:
		case <-p.conn.ctx.Done():
			return 0, errReset
		}
		if !p.conn.sleepUntil(p.head.due) {
			return 0, errReset
		}
	}
	n := copy(b, p.head.data[p.offset:])
	p.offset += n
	p.conn.carried.Add(int64(n))
	return n, nil
}

// end is one node's end of a connection. It has no deadlines.
type end struct {
	io.Reader
	io.Writer
	conn *Conn
}

func (end) SetDeadline(time.Time) error      { return nil }
func (end) SetReadDeadline(time.Time) error  { return nil }
func (end) SetWriteDeadline(time.Time) error { return nil }
func (e end) Transport() string              { return e.conn.Transport }

func (e end) Close() error {
	e.conn.Break()
	return nil
}

// sleepUntil reports false if the connection ends first.
func (c *Conn) sleepUntil(t time.Time) bool { return sleep(c.ctx, time.Until(t)) }

func sleep(ctx context.Context, d time.Duration) bool {
	if d > 0 {
		timer := time.NewTimer(d)
		defer timer.Stop()
		select {
		case <-timer.C:
		case <-ctx.Done():
		}
	}
	return ctx.Err() == nil
}
