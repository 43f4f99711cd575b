package virtual

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/wire"
)

// handshake is how many round trips a connection takes to make.
const handshake = 3

// Conn is a connection between the two nodes.
type Conn struct {
	Transport string
	ctx       context.Context
	cancel    context.CancelFunc
	frozen    atomic.Bool
	carried   atomic.Int64
}

// Break ends the connection, and loses what is on the way.
func (c *Conn) Break() { c.cancel() }

// Freeze makes the connection lose everything from now on, without a word.
func (c *Conn) Freeze() { c.frozen.Store(true) }

// Carried returns the bytes that have been read from it, in both directions.
func (c *Conn) Carried() int64 { return c.carried.Load() }

// Open reports whether it has not ended.
func (c *Conn) Open() bool { return c.ctx.Err() == nil }

// Network is two sides and the link between them.
type Network struct {
	link              Link
	fetcher, provider *side

	mu    sync.Mutex
	conns []*Conn
}

// Conns returns every connection that has been made, oldest first.
func (n *Network) Conns() []*Conn {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Clone(n.conns)
}

// side stands in for a node's libp2p host, and is its wire.Connector.
type side struct {
	host.Host
	net   *Network
	id    peer.ID
	other *side
	out   *direction
	// transports is empty on the side that did not dial.
	transports []string

	onStream network.StreamHandler
	onLane   func(peer.ID, wire.Lane)
}

func (s *side) SetStreamHandler(_ protocol.ID, handle network.StreamHandler) { s.onStream = handle }
func (s *side) RemoveStreamHandler(protocol.ID)                              {}
func (s *side) Transports(network.Conn) []string                             { return s.transports }
func (s *side) Accept(handle func(peer.ID, wire.Lane))                       { s.onLane = handle }

func (s *side) OpenLane(ctx context.Context, _ network.Conn, transport string) (wire.Lane, error) {
	ours, theirs, err := s.dial(ctx, transport)
	if err != nil {
		return nil, err
	}
	go s.other.onLane(s.id, theirs)
	return ours, nil
}

func (s *side) dial(ctx context.Context, transport string) (ours, theirs end, err error) {
	n := s.net
	wait := handshake * n.link.RoundTrip
	if transport == n.link.Blocked {
		wait = time.Hour
	}
	if !sleep(ctx, wait) {
		return end{}, end{}, errors.New("no answer")
	}
	c := &Conn{Transport: transport}
	c.ctx, c.cancel = context.WithCancel(context.Background())
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns = append(n.conns, c)
	there, back := newPipe(c, s.out), newPipe(c, s.other.out)
	return end{back, there, c}, end{there, back, c}, nil
}

// openStream makes a first connection, with its one stream.
func (s *side) openStream(ctx context.Context, transport string) (network.Stream, error) {
	ours, theirs, err := s.dial(ctx, transport)
	if err != nil {
		return nil, err
	}
	s.other.onStream(&stream{end: theirs, remote: s.id})
	return &stream{end: ours, remote: s.other.id}, nil
}

// stream has as much of a network.Stream as TensorSwap uses. The rest is nil.
type stream struct {
	end
	unused
	remote peer.ID
}

type unused struct{ network.Stream }

func (s *stream) Read(b []byte) (int, error)  { return s.end.Read(b) }
func (s *stream) Write(b []byte) (int, error) { return s.end.Write(b) }
func (s *stream) Reset() error                { return s.Close() }
func (s *stream) Conn() network.Conn          { return connOf{stream: s} }

type connOf struct {
	network.Conn
	stream *stream
}

func (c connOf) RemotePeer() peer.ID { return c.stream.remote }
func (c connOf) IsClosed() bool      { return !c.stream.conn.Open() }

func (c connOf) RemoteMultiaddr() ma.Multiaddr {
	if c.stream.conn.Transport == wire.QUIC {
		return ma.StringCast("/ip4/192.0.2.1/udp/1/quic-v1")
	}
	return ma.StringCast("/ip4/192.0.2.1/tcp/1")
}
