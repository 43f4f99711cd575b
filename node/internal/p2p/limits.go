package p2p

import (
	"fmt"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/tensorswap"
)

const (
	// sessionsPerPeer is the number of TensorSwap streams that one peer may have.
	sessionsPerPeer = 100
	// Kubo opens a Bitswap stream for every message that it answers with.
	bitswapStreamsPerPeer = 256
	// A fleet starts all at once, so far more handshakes may be under way than
	// libp2p expects.
	handshakes = 256
)

// newResourceManager returns libp2p's limits, which scale with the machine, with
// ours for the wires.
func newResourceManager() (network.ResourceManager, error) {
	limits := rcmgr.DefaultLimits
	libp2p.SetDefaultServiceLimits(&limits)
	streams := func(n int) rcmgr.BaseLimit {
		return rcmgr.BaseLimit{StreamsInbound: n, StreamsOutbound: n, Streams: 2 * n, Memory: limits.ProtocolPeerBaseLimit.Memory}
	}
	limits.AddProtocolPeerLimit(tensorswap.Protocol, streams(sessionsPerPeer), rcmgr.BaseLimitIncrease{})
	for _, p := range bitswap.Protocols() {
		limits.AddProtocolPeerLimit(p, streams(bitswapStreamsPerPeer), rcmgr.BaseLimitIncrease{})
	}
	// Yamux reserves 256 KiB for each stream.
	limits.PeerBaseLimit.Memory = 256 << 20
	limits.SystemBaseLimit.Memory = 512 << 20
	for _, l := range []*rcmgr.BaseLimit{&limits.SystemBaseLimit, &limits.TransientBaseLimit} {
		l.ConnsInbound += handshakes
		l.Conns += handshakes
		l.FD += handshakes
	}
	m, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.AutoScale()), rcmgr.WithMetricsDisabled())
	if err != nil {
		return nil, fmt.Errorf("set libp2p's limits: %w", err)
	}
	return m, nil
}

// gate keeps out the peers that it reports, in both directions.
type gate func(peer.ID) bool

func (g gate) InterceptPeerDial(id peer.ID) bool          { return !g(id) }
func (gate) InterceptAddrDial(peer.ID, ma.Multiaddr) bool { return true }
func (gate) InterceptAccept(network.ConnMultiaddrs) bool  { return true }

func (g gate) InterceptSecured(_ network.Direction, id peer.ID, _ network.ConnMultiaddrs) bool {
	return !g(id)
}

func (gate) InterceptUpgraded(network.Conn) (bool, control.DisconnectReason) { return true, 0 }
