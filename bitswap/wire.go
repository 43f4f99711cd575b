// Package bitswap speaks Bitswap 1.2.0, 1.1.0 and 1.0.0, as kubo does.
//
// Every stream runs one way: a message may hold both wants and answers, and answers go
// out on streams that the answering side opens. The package owns those streams, and
// adapts priorities and cancels to kubo's ways. Package node joins it to an exchange and
// a provider, and is the way to use it.
package bitswap

import (
	"bufio"
	"context"
	"errors"
	"io"
	"log/slog"
	"sync"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	v120       protocol.ID = "/ipfs/bitswap/1.2.0" // adds HAVE and DONT_HAVE
	v110       protocol.ID = "/ipfs/bitswap/1.1.0" // adds CIDv1
	v100       protocol.ID = "/ipfs/bitswap/1.0.0"
	unnumbered protocol.ID = "/ipfs/bitswap" // the same as 1.0.0
)

// Protocols returns the protocol IDs that a Wire speaks, best first.
func Protocols() []protocol.ID { return []protocol.ID{v120, v110, v100, unnumbered} }

var errDisconnected = errors.New("the connection closed")

// Config sets up a Wire.
//
// Deprecated: Use node.Config. Config keeps working.
type Config struct {
	Server   wire.Server
	Receiver wire.Receiver
	Log      *slog.Logger
}

// Wire is Bitswap on one host.
//
// Deprecated: Use node.Node, which speaks Bitswap. Wire keeps working.
type Wire struct {
	host     host.Host
	cfg      Config
	notifiee network.Notifiee
	streams  wire.Streams
	running  sync.WaitGroup

	mu         sync.Mutex
	closed     bool
	responders map[peer.ID]*responder
	links      map[peer.ID]*link
}

// New starts to answer Bitswap on h.
//
// Deprecated: Use node.New. New keeps working.
func New(h host.Host, cfg Config) *Wire {
	w := &Wire{host: h, cfg: cfg, responders: make(map[peer.ID]*responder), links: make(map[peer.ID]*link)}
	w.notifiee = &network.NotifyBundle{DisconnectedF: func(n network.Network, c network.Conn) {
		if len(n.ConnsToPeer(c.RemotePeer())) == 0 {
			w.disconnected(c.RemotePeer())
		}
	}}
	h.Network().Notify(w.notifiee)
	for _, p := range Protocols() {
		h.SetStreamHandler(p, func(s network.Stream) {
			w.streams.Own(s, func() { w.read(s) })
		})
	}
	return w
}

// Close resets every stream and waits for their goroutines.
func (w *Wire) Close() {
	for _, p := range Protocols() {
		w.host.RemoveStreamHandler(p)
	}
	w.host.Network().StopNotify(w.notifiee)
	w.mu.Lock()
	w.closed = true
	for _, s := range w.responders {
		s.stop()
	}
	for _, l := range w.links {
		l.Close()
	}
	w.mu.Unlock()
	w.streams.Close()
	w.running.Wait()
}

func (w *Wire) disconnected(id peer.ID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if s := w.responders[id]; s != nil {
		s.stop()
	}
	if l := w.links[id]; l != nil {
		l.cancel(errDisconnected)
	}
}

// read handles the messages of one inbound stream.
func (w *Wire) read(s network.Stream) {
	from, to := s.Conn().RemotePeer(), w.cfg.Receiver
	r := bufio.NewReaderSize(to.Meter(from, s), 4<<10)
	for {
		m, err := readMessage(r)
		if err != nil {
			w.streamEnded(s, err)
			return
		}
		w.mu.Lock()
		l := w.links[from]
		w.mu.Unlock()
		if m.wantlist != nil {
			w.takeWantlist(s.Conn(), m.wantlist)
		}
		for _, p := range m.presences {
			if l != nil && !p.have {
				// Kubo keeps a slot for a want that it has refused until that is cancelled.
				l.Send(nil, []cid.Cid{p.cid})
			}
			to.Presence(from, p.cid, p.have)
		}
		for _, b := range m.blocks {
			to.Block(from, b)
		}
	}
}

// streamEnded closes an inbound stream that ended well, and ends the link to a peer that
// broke the protocol.
func (w *Wire) streamEnded(s network.Stream, err error) {
	from := s.Conn().RemotePeer()
	switch {
	case errors.Is(err, io.EOF):
		_ = s.Close() // the sender waits for this, and takes a reset for a failure
	case errors.Is(err, wire.ErrInvalid):
		w.cfg.Log.Debug("ended a Bitswap stream", "peer", from, "err", err)
		w.mu.Lock()
		defer w.mu.Unlock()
		if l := w.links[from]; l != nil {
			l.cancel(err)
		}
	}
}

// open opens a stream on a connection that the peer already has with us.
func (w *Wire) open(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	ctx = network.WithAllowLimitedConn(network.WithNoDial(ctx, "bitswap"), "bitswap")
	return w.host.NewStream(ctx, id, protocols...)
}
