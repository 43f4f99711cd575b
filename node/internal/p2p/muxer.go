package p2p

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	libp2pyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-yamux/v5"
)

// Yamux 5.1 loses the credit that it owes the sender each time that it grows a
// stream's window, so a grown stream stops for a round trip at every window
// update: at 100 ms it carries 70% of 1 Gbit/s. Here every window is wide from
// the start and never grows. What then bounds memory is a limit on the bytes that
// a connection holds unread, past which its socket is left to TCP's flow control.
const (
	streamWindow = 64 << 20
	maxUnread    = 8 << 20
	// streamCost is what an open stream counts for, so that they are bounded too.
	streamCost = 1 << 10

	// frameSize is twice libp2p's, for half the system calls. Yamux queues up to 64
	// frames for a connection.
	frameSize = 128 << 10
	// frameTimeout is time to write a frame behind a full socket on a slow link.
	frameTimeout = 2 * time.Minute

	headerSize = 12
	typeData   = 0
	flagSYN    = 1
)

// knownModules has the versions whose internals wideYamux relies on: that yamux writes one
// whole frame at a time and reads from one goroutine, and that libp2p's stream is yamux's.
var knownModules = map[string]string{
	"github.com/libp2p/go-yamux/v5": "v5.1.0",
	"github.com/libp2p/go-libp2p":   "v0.50.0",
}

// chooseMuxer returns wideYamux, or libp2p's own yamux if versionOf reports a module that
// wideYamux does not know. That is slower over long links, and why then says so.
func chooseMuxer(versionOf func(module string) string) (_ network.Multiplexer, why string) {
	for module, known := range knownModules {
		if linked := versionOf(module); linked != "" && linked != known {
			return libp2pyamux.DefaultTransport, fmt.Sprintf("this program was built with %s %s, not %s", module, linked, known)
		}
	}
	return wideYamux{}, ""
}

// wideYamux is yamux, and speaks with any other.
type wideYamux struct{}

func (wideYamux) NewConn(nc net.Conn, isServer bool, scope network.PeerScope) (network.MuxedConn, error) {
	t := *libp2pyamux.DefaultTransport
	t.InitialStreamWindowSize, t.MaxStreamWindowSize = streamWindow, streamWindow
	t.MaxMessageSize, t.ConnectionWriteTimeout = frameSize, frameTimeout
	socket := &metered{Conn: nc, streams: make(map[uint32]int)}
	socket.room = sync.NewCond(&socket.mu)
	conn, err := t.NewConn(socket, isServer, scope)
	if err != nil {
		return nil, err
	}
	return &wideConn{conn, socket}, nil
}

// metered follows the frames that yamux reads, and counts each stream's bytes
// until they have been read from the stream. It also tells the connection when a
// frame that is written has another behind it.
type metered struct {
	net.Conn
	// queued is at most the data in yamux's queue: bytes count once a stream's Write
	// has returned, which may be after they have left.
	queued atomic.Int64

	// These belong to yamux's one reader.
	header [headerSize]byte
	unsent []byte // of header
	body   int    // bytes left of the frame's data

	mu      sync.Mutex
	room    *sync.Cond
	streams map[uint32]int // unread bytes
	unread  int
	closed  bool
}

// Write takes one whole frame.
func (m *metered) Write(frame []byte) (int, error) {
	c, ok := m.Conn.(*batchedConn)
	if !ok || len(frame) < headerSize || frame[1] != typeData {
		return m.Conn.Write(frame)
	}
	return c.writeRun(frame, m.queued.Add(int64(headerSize-len(frame))) > 0)
}

func (m *metered) Read(b []byte) (int, error) {
	if len(m.unsent) == 0 && m.body == 0 {
		if err := m.nextFrame(); err != nil {
			return 0, err
		}
	}
	if len(m.unsent) > 0 {
		n := copy(b, m.unsent)
		m.unsent = m.unsent[n:]
		return n, nil
	}
	n, err := m.Conn.Read(b[:min(len(b), m.body)])
	m.body -= n
	return n, err
}

func (m *metered) nextFrame() error {
	if _, err := io.ReadFull(m.Conn, m.header[:]); err != nil {
		return err
	}
	m.unsent = m.header[:]
	id := binary.BigEndian.Uint32(m.header[4:])
	if m.header[1] == typeData {
		m.body = int(binary.BigEndian.Uint32(m.header[8:]))
	}
	if m.body < 0 || m.body > maxUnread {
		return errors.New("yamux: a frame is too long")
	}
	if id != 0 && binary.BigEndian.Uint16(m.header[2:])&flagSYN != 0 {
		m.open(id)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for m.unread > maxUnread && !m.closed {
		m.room.Wait()
	}
	if _, open := m.streams[id]; open { // yamux discards the rest
		m.streams[id] += m.body
		m.unread += m.body
	}
	return nil
}

func (m *metered) open(id uint32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, open := m.streams[id]; !open {
		m.streams[id] = 0
		m.unread += streamCost
	}
}

func (m *metered) consumed(id uint32, n int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	n = min(n, m.streams[id])
	if n > 0 {
		m.streams[id] -= n
		m.unread -= n
		m.room.Signal()
	}
}

func (m *metered) forget(id uint32) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if n, open := m.streams[id]; open {
		delete(m.streams, id)
		m.unread -= n + streamCost
		m.room.Signal()
	}
}

func (m *metered) Close() error {
	m.mu.Lock()
	m.closed = true
	m.room.Signal()
	m.mu.Unlock()
	return m.Conn.Close()
}

type wideConn struct {
	network.MuxedConn
	socket *metered
}

func (c *wideConn) OpenStream(ctx context.Context) (network.MuxedStream, error) {
	return c.wrap(c.MuxedConn.OpenStream(ctx))
}

func (c *wideConn) AcceptStream() (network.MuxedStream, error) {
	return c.wrap(c.MuxedConn.AcceptStream())
}

func (c *wideConn) wrap(s network.MuxedStream, err error) (network.MuxedStream, error) {
	if err != nil {
		return nil, err
	}
	// libp2p's stream is yamux's under another name, which hides its ID.
	id := reflect.ValueOf(s).Convert(reflect.TypeFor[*yamux.Stream]()).Interface().(*yamux.Stream).StreamID()
	c.socket.open(id)
	return &wideStream{s, c.socket, id}, nil
}

type wideStream struct {
	network.MuxedStream
	socket *metered
	id     uint32
}

func (s *wideStream) Read(b []byte) (int, error) {
	n, err := s.MuxedStream.Read(b)
	s.socket.consumed(s.id, n)
	return n, err
}

func (s *wideStream) Write(b []byte) (int, error) {
	n, err := s.MuxedStream.Write(b)
	s.socket.queued.Add(int64(n))
	return n, err
}

func (s *wideStream) CloseRead() error {
	defer s.socket.forget(s.id)
	return s.MuxedStream.CloseRead()
}

func (s *wideStream) Close() error {
	defer s.socket.forget(s.id)
	return s.MuxedStream.Close()
}

func (s *wideStream) Reset() error { return s.ResetWithError(0) }

func (s *wideStream) ResetWithError(code network.StreamErrorCode) error {
	defer s.socket.forget(s.id)
	return s.MuxedStream.ResetWithError(code)
}
