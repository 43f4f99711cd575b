package p2p

import (
	"context"
	"errors"
	"net"
	"sync/atomic"
	"syscall"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
	manet "github.com/multiformats/go-multiaddr/net"
)

func newTCP(u transport.Upgrader, resources network.ResourceManager) (*tcp.TcpTransport, error) {
	return tcp.NewTCPTransport(socketUpgrader{u}, resources, nil)
}

func newWebSocket(u transport.Upgrader, resources network.ResourceManager) (*websocket.WebsocketTransport, error) {
	return websocket.New(socketUpgrader{u}, resources, nil)
}

// socketUpgrader sees each TCP socket before libp2p's handshake does. It chooses the
// socket's congestion control, and notes whether a peer that was dialed ever spoke.
type socketUpgrader struct{ transport.Upgrader }

func (u socketUpgrader) GateMaListener(l manet.Listener) transport.GatedMaListener {
	return u.Upgrader.GateMaListener(socketListener{l})
}

type socketListener struct{ manet.Listener }

func (l socketListener) Accept() (manet.Conn, error) {
	c, err := l.Listener.Accept()
	if err == nil {
		preferBBR(c)
	}
	return c, err
}

// errSilent marks a handshake in which the peer sent nothing at all. One that has another
// swarm key does send, but what it sends makes no sense.
var errSilent = errors.New("the peer sent nothing")

func (u socketUpgrader) Upgrade(ctx context.Context, t transport.Transport, c manet.Conn, dir network.Direction, p peer.ID, scope network.ConnManagementScope) (transport.CapableConn, error) {
	preferBBR(c)
	watched := &watchedConn{Conn: c}
	upgraded, err := u.Upgrader.Upgrade(ctx, t, watched, dir, p, scope)
	if err != nil && !watched.spoke.Load() {
		return nil, errors.Join(err, errSilent)
	}
	return upgraded, err
}

type watchedConn struct {
	manet.Conn
	spoke atomic.Bool
}

func (c *watchedConn) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 && !c.spoke.Load() {
		c.spoke.Store(true)
	}
	return n, err
}

// preferBBR has a socket use BBR if the system allows that, since BBR does not take random
// loss for congestion. It is set after the handshake, or a route's own choice would
// override it. Loopback has no loss, and BBR's pacing there only costs processor time.
func preferBBR(c manet.Conn) {
	if manet.IsIPLoopback(c.RemoteMultiaddr()) {
		return
	}
	var socket any = c
	if wrapper, ok := c.(interface{ NetConn() net.Conn }); ok { // a WebSocket
		socket = wrapper.NetConn()
	}
	if raw, ok := socket.(syscall.Conn); ok {
		_ = useBBR(raw) // the system's own choice stays
	}
}

// CheckBBR returns why this process may not use BBR, or nil if it may.
func CheckBBR() error {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		return err
	}
	defer l.Close()
	return useBBR(l)
}
