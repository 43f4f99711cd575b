package p2p

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/tensorswap/tswap/internal/wire"
)

// laneProtocol is spoken on the one stream that a further connection is for.
const laneProtocol protocol.ID = "/tswap/lane/1.0.0"

// MaxConnections is the most connections that a node may be set to have with one peer.
const MaxConnections = 64

// Lanes makes a host's further connections to its peers. It implements wire.Connector.
//
// libp2p's swarm never dials a peer that it is connected to. So a lane is dialed with the
// swarm's own transports, which apply the swarm key, the gate and the resource limits, and
// the swarm at this end does not know of it. At the other end it is a connection like any.
type Lanes struct {
	host *Host

	mu       sync.Mutex
	dialed   map[peer.ID]map[*dialedLane]struct{}
	accepted map[network.Conn]struct{}
}

func newLanes(h *Host) *Lanes {
	return &Lanes{host: h, dialed: map[peer.ID]map[*dialedLane]struct{}{}, accepted: map[network.Conn]struct{}{}}
}

// addrsBeside returns, for each transport, where to open a connection beside first. Every
// address is at the host that first leads to, so a peer cannot aim this node at another.
func (ls *Lanes) addrsBeside(first network.Conn) map[string]ma.Multiaddr {
	remote := first.RemoteMultiaddr()
	if first.Stat().Direction != network.DirOutbound || isRelayed(first) {
		return nil
	}
	addrs := map[string]ma.Multiaddr{wire.TransportOf(remote): remote}
	known := ls.host.Peerstore().Addrs(first.RemotePeer())
	// Behind a NAT a peer may know only its inner addresses, whose ports are often forwarded
	// as they are. On loopback that guess would reach other programs of this machine.
	for _, guess := range []bool{false, reachOf(remote) != loopback} {
		for _, a := range known {
			if len(a) < 2 || reachOf(a) == relayed || !a[0].Equal(&remote[0]) && !guess {
				continue
			}
			beside := slices.Concat(remote[:1], a[1:])
			if name := wire.TransportOf(beside); addrs[name] == nil && ls.swarm().TransportForDialing(beside) != nil {
				addrs[name] = beside
			}
		}
	}
	return addrs
}

func (ls *Lanes) swarm() *swarm.Swarm { return ls.host.Network().(*swarm.Swarm) }

// Transports implements wire.Connector.
func (ls *Lanes) Transports(first network.Conn) (names []string) {
	for name := range ls.addrsBeside(first) {
		names = append(names, name)
	}
	slices.Sort(names)
	return names
}

// OpenLane implements wire.Connector.
func (ls *Lanes) OpenLane(ctx context.Context, first network.Conn, name string) (wire.Lane, error) {
	addr := ls.addrsBeside(first)[name]
	if addr == nil || first.IsClosed() {
		return nil, ErrNoAddress
	}
	dialer := ls.swarm().TransportForDialing(addr)
	if dialer == nil {
		return nil, ErrNoAddress
	}
	conn, err := dialer.Dial(ctx, addr, first.RemotePeer())
	if err != nil {
		return nil, err
	}
	stream, err := conn.OpenStream(ctx)
	if err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	l := &dialedLane{MuxedStream: stream, negotiated: multistream.NewMSSelect(stream, laneProtocol), conn: conn, lanes: ls}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	if ls.dialed[conn.RemotePeer()] == nil {
		ls.dialed[conn.RemotePeer()] = map[*dialedLane]struct{}{}
	}
	ls.dialed[conn.RemotePeer()][l] = struct{}{}
	go ls.serveStrayStreams(conn, first)
	return l, nil
}

// Accept implements wire.Connector.
func (ls *Lanes) Accept(handle func(peer.ID, wire.Lane)) {
	ls.host.SetStreamHandler(laneProtocol, func(s network.Stream) {
		conn := s.Conn()
		ls.mu.Lock()
		_, repeated := ls.accepted[conn]
		ls.accepted[conn] = struct{}{}
		ls.mu.Unlock()
		if repeated {
			_ = s.Reset()
			return
		}
		handle(conn.RemotePeer(), acceptedLane{s})
		ls.mu.Lock()
		defer ls.mu.Unlock()
		delete(ls.accepted, conn)
	})
}

// firstConns returns the swarm's connections to a peer, less its lanes, oldest first.
func (ls *Lanes) firstConns(id peer.ID) (conns []network.Conn, hasLanes bool) {
	all := ls.host.Network().ConnsToPeer(id)
	count := len(all)
	ls.mu.Lock()
	defer ls.mu.Unlock()
	conns = slices.DeleteFunc(all, func(c network.Conn) bool {
		_, isLane := ls.accepted[c]
		return isLane
	})
	return conns, len(conns) < count
}

// Connections counts the connections to a peer, lanes included, by transport.
func (ls *Lanes) Connections(id peer.ID) map[string]int {
	counts := map[string]int{}
	for _, c := range ls.host.Network().ConnsToPeer(id) {
		counts[wire.TransportOf(c.RemoteMultiaddr())]++
	}
	ls.mu.Lock()
	defer ls.mu.Unlock()
	for l := range ls.dialed[id] {
		counts[l.Transport()]++
	}
	return counts
}

type dialedLane struct {
	network.MuxedStream
	// negotiated agrees the protocol with the first write and read, at no round trip's cost.
	negotiated multistream.LazyConn
	conn       transport.CapableConn
	lanes      *Lanes
}

func (l *dialedLane) Read(b []byte) (int, error)  { return l.negotiated.Read(b) }
func (l *dialedLane) Write(b []byte) (int, error) { return l.negotiated.Write(b) }
func (l *dialedLane) Transport() string           { return wire.TransportOf(l.conn.RemoteMultiaddr()) }

func (l *dialedLane) Close() error {
	ls, id := l.lanes, l.conn.RemotePeer()
	ls.mu.Lock()
	delete(ls.dialed[id], l)
	if len(ls.dialed[id]) == 0 {
		delete(ls.dialed, id)
	}
	ls.mu.Unlock()
	return l.conn.Close()
}

type acceptedLane struct{ network.Stream }

func (l acceptedLane) Transport() string { return wire.TransportOf(l.Conn().RemoteMultiaddr()) }
func (l acceptedLane) Close() error      { return l.Conn().Close() }
