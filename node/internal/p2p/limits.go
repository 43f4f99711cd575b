package p2p

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/tensorswap"
)

const (
	// sessionsPerPeer is the number of TensorSwap streams that one peer may have.
	sessionsPerPeer = 100
	// Kubo opens a Bitswap stream for every message that it answers with.
	bitswapStreamsPerPeer = 256

	// A fleet may sit behind one address, or in one IPv6 subnet. connsPerAddress is room for
	// 500 peers that each dial by two transports at once, and for all of a node's lanes.
	// libp2p would allow 8. The whole node allows twice as many, so that one address cannot
	// shut the others out.
	connsPerAddress = 1536
	connsPerSecond  = 64
	connsInAll      = 2 * connsPerAddress
	// A fleet starts all at once, so far more handshakes may be under way than libp2p expects.
	handshakes = 1024
)

// newResourceManager returns libp2p's limits, which scale with the machine, with ours for
// fleets, lanes and the wires.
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
	addRoom(&limits.PeerBaseLimit, MaxConnections)
	addRoom(&limits.TransientBaseLimit, handshakes)
	addRoom(&limits.SystemBaseLimit, connsInAll)
	limits.ProtocolBaseLimit.StreamsInbound += connsInAll
	limits.ProtocolBaseLimit.Streams += connsInAll

	perAddress := rate.Limit{RPS: connsPerSecond, Burst: connsPerAddress}
	m, err := rcmgr.NewResourceManager(rcmgr.NewFixedLimiter(limits.AutoScale()),
		rcmgr.WithMetricsDisabled(),
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: connsPerAddress}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 48, ConnCount: connsPerAddress}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{
			NetworkPrefixLimits: []rate.PrefixLimit{ // no limit
				{Prefix: netip.MustParsePrefix("127.0.0.0/8")}, {Prefix: netip.MustParsePrefix("::1/128")},
			},
			SubnetRateLimiter: rate.SubnetLimiter{
				IPv4SubnetLimits: []rate.SubnetLimit{{PrefixLength: 32, Limit: perAddress}},
				IPv6SubnetLimits: []rate.SubnetLimit{{PrefixLength: 48, Limit: perAddress}},
				GracePeriod:      time.Minute,
			},
		}))
	if err != nil {
		return nil, fmt.Errorf("set libp2p's limits: %w", err)
	}
	return m, nil
}

// addRoom raises a limit by so many connections, with a few streams each.
func addRoom(l *rcmgr.BaseLimit, conns int) {
	// Yamux reserves streamMemory for each stream, and uses it only for what goes unread.
	const streamsEach, streamMemory = 4, 256 << 10
	l.Conns += conns
	l.ConnsInbound += conns
	l.ConnsOutbound += conns
	l.FD += conns
	l.Streams += 2 * streamsEach * conns
	l.StreamsInbound += streamsEach * conns
	l.StreamsOutbound += streamsEach * conns
	l.Memory += int64(conns) * 3 * streamsEach * streamMemory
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
