package wire

import (
	"context"
	"io"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// The names of the transports.
const (
	TCP       = "tcp"
	QUIC      = "quic"
	WebSocket = "websocket"
	Relay     = "relay"
	HTTP      = "http"
)

// TransportOf names the transport of a connection to addr.
func TransportOf(addr ma.Multiaddr) string {
	has := func(code int) bool {
		return slices.ContainsFunc(addr, func(c ma.Component) bool { return c.Code() == code })
	}
	switch {
	case has(ma.P_CIRCUIT):
		return Relay
	case has(ma.P_QUIC_V1):
		return QUIC
	case has(ma.P_WS) || has(ma.P_WSS):
		return WebSocket
	}
	return TCP
}

// Lane is a stream on a further connection to a peer, which is there only to add speed.
// It is authenticated and encrypted as the first connection is.
type Lane interface {
	io.ReadWriter
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
	Transport() string
	// Close ends the connection, and may be called again.
	Close() error
}

// Connector makes lanes. It is safe for concurrent use.
type Connector interface {
	// Transports returns those by which OpenLane may succeed. There are none unless this
	// side dialed first, since only then is the peer known to accept connections.
	Transports(first network.Conn) []string
	// OpenLane opens a lane to the peer of first, at the same host.
	OpenLane(ctx context.Context, first network.Conn, transport string) (Lane, error)
	// Accept has handle called, in a goroutine of its own, for each lane that a peer opens.
	Accept(handle func(from peer.ID, l Lane))
}

// Path says how a link reaches its peer.
type Path struct {
	Connections int
	// Transport is the one that has carried the most.
	Transport string
}

// PathLink is a Link that knows its path.
type PathLink interface {
	Link
	Path() Path
}

// LaneLink is a Link that can use several connections.
type LaneLink interface {
	PathLink
	// AllowLanes lets the link use the node's limit on connections, divided by divisor.
	// With 0, as at the start, it uses one connection.
	AllowLanes(divisor int)
	// OnSubnet reports whether the peer is reached with no router between.
	OnSubnet() bool
}
