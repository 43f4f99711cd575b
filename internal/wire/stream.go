package wire

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
)

// writeTimeout bounds how long a peer that does not read can hold our buffers. It is
// enough for one block at 20 kB/s.
const writeTimeout = time.Minute

// Patient wraps a stream so that a write fails once the peer has left it
// unread for too long.
func Patient(s network.Stream) io.Writer { return &deadlineWriter{s: s} }

type deadlineWriter struct {
	s       network.Stream
	renewed time.Time
}

func (p *deadlineWriter) Write(b []byte) (int, error) {
	if now := time.Now(); now.Sub(p.renewed) > time.Second {
		p.renewed = now
		_ = p.s.SetWriteDeadline(now.Add(writeTimeout)) // on a dead stream the write fails too
	}
	return p.s.Write(b)
}

// Streams owns the streams of one wire and the goroutines that work on them.
// The zero value is ready.
type Streams struct {
	mu      sync.Mutex
	open    map[network.Stream]struct{}
	closed  bool
	running sync.WaitGroup
}

// Own runs work in a goroutine of its own, and resets s when work returns or
// Close is called. After Close it only resets s, and reports false.
func (o *Streams) Own(s network.Stream, work func()) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.closed {
		_ = s.Reset()
		return false
	}
	if o.open == nil {
		o.open = make(map[network.Stream]struct{})
	}
	o.open[s] = struct{}{}
	o.running.Go(func() {
		work()
		_ = s.Reset()
		o.mu.Lock()
		defer o.mu.Unlock()
		delete(o.open, s)
	})
	return true
}

// Close resets every stream, and waits until their work has returned.
func (o *Streams) Close() {
	o.mu.Lock()
	o.closed = true
	open := slices.Collect(maps.Keys(o.open))
	o.mu.Unlock()
	for _, s := range open {
		_ = s.Reset()
	}
	o.running.Wait()
}

// Blame wraps the error that ended a stream in ErrRefused if the peer ended the stream
// and left the connection up.
func Blame(s network.Stream, err error) error {
	var reset *network.StreamError
	byPeer := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &reset) && reset.Remote
	if byPeer && !s.Conn().IsClosed() {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	return err
}
