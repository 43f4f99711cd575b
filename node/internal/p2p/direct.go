package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// observePatience is how long to wait for a relay to tell this host its public
	// address, without which it can punch no hole.
	observePatience = 3 * time.Second
	// punchPatience covers a plain dial that times out and then two punches.
	punchPatience = 25 * time.Second
	punchPoll     = 20 * time.Millisecond
	// relayGrace lets a hole punch's own messages end before their relay goes.
	relayGrace = 500 * time.Millisecond
)

func isRelayed(c network.Conn) bool { return reachOf(c.RemoteMultiaddr()) == relayed }

func (h *Host) hasDirect(id peer.ID) bool {
	return slices.ContainsFunc(h.Network().ConnsToPeer(id), func(c network.Conn) bool { return !isRelayed(c) })
}

func (h *Host) canPunch() bool { return slices.Contains(h.Mux().Protocols(), holepunch.Protocol) }

// connect returns once there is a connection to id that can carry a model.
func (h *Host) connect(ctx context.Context, id peer.ID) error {
	ready := h.canPunch()
	conn, err := h.Network().DialPeer(ctx, id)
	if err != nil || !isRelayed(conn) {
		return err
	}
	// The far side offers a punch once, as the connection opens. A host that has
	// just started has missed that, and must call again when it is ready.
	if !ready && manet.IsPublicAddr(conn.RemoteMultiaddr()) &&
		await(ctx, observePatience, func() bool { return h.canPunch() || h.hasDirect(id) }) && !h.hasDirect(id) {
		_ = conn.Close()
		if conn, err = h.Network().DialPeer(ctx, id); err != nil {
			return err
		}
	}
	if !conn.Stat().Limited {
		return nil
	}
	h.capped.Store(id, explainCap(conn))
	defer h.capped.Delete(id)
	await(ctx, punchPatience, func() bool { return h.hasDirect(id) || conn.IsClosed() })
	if h.hasDirect(id) {
		return nil
	}
	_ = conn.Close() // so that the next dial brings a new offer
	return errors.New(explainCap(conn) + ", and no direct connection could be made; " + capAdvice)
}

const capAdvice = "forward a port to either side, or run a relay with --relay-server uncapped"

// await reports whether done came true in time.
func await(ctx context.Context, patience time.Duration, done func() bool) bool {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for !done() {
		select {
		case <-time.After(punchPoll):
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func explainCap(c network.Conn) string {
	extra := c.Stat().Extra
	limit := "a limited amount"
	if data, _ := extra[client.StatLimitData].(uint64); data > 0 {
		limit = "only " + humanize.IBytes(data)
	}
	if duration, _ := extra[client.StatLimitDuration].(time.Duration); duration > 0 {
		limit += fmt.Sprintf(", for %v", duration)
	}
	return "it is behind a NAT, its relay carries " + limit
}

// Capped explains why a dial is waiting, if one is for a way around a capped
// relay. Otherwise it returns "".
func (h *Host) Capped() string {
	for id, why := range h.capped.Range {
		return fmt.Sprintf("waiting for a direct connection to %s: %s; if none comes, %s", id, why, capAdvice)
	}
	return ""
}

// connected works towards a direct connection, whenever any opens.
func (h *Host) connected(n network.Network, c network.Conn) {
	if !isRelayed(c) {
		h.leaveRelays(n, c.RemotePeer())
	} else if c.Stat().Direction == network.DirInbound && !h.canPunch() {
		go h.offerLater(c)
	}
}

// offerLater is for a caller that came before this host could offer it a punch.
// Once it can, it hangs up, so that the peer calls again.
func (h *Host) offerLater(c network.Conn) {
	ready := await(context.Background(), punchPatience, func() bool { return h.canPunch() || c.IsClosed() })
	if ready && !h.hasDirect(c.RemotePeer()) {
		_ = c.Close()
	}
}

// leaveRelays closes a peer's relayed connections once it has a direct one. A
// stream stays on the connection that it began on, so this is what moves a
// transfer over: the fetcher sees its link end, and opens another.
func (h *Host) leaveRelays(n network.Network, id peer.ID) {
	if !slices.ContainsFunc(n.ConnsToPeer(id), isRelayed) {
		return
	}
	time.AfterFunc(relayGrace, func() {
		for _, other := range n.ConnsToPeer(id) {
			if isRelayed(other) && h.hasDirect(id) {
				_ = other.Close()
			}
		}
	})
}

// ConnectNearby connects to a peer that has been seen on the local network. If
// the two are connected by a longer way, that gives way, but only once the peer
// has proved to be at the nearer address: anyone can claim so.
func (h *Host) ConnectNearby(ctx context.Context, info peer.AddrInfo) error {
	conns := h.Network().ConnsToPeer(info.ID)
	if slices.ContainsFunc(conns, func(c network.Conn) bool { return reachOf(c.RemoteMultiaddr()) <= lan }) {
		return nil
	}
	h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.AddressTTL)
	if len(conns) > 0 && slices.ContainsFunc(info.Addrs, func(a ma.Multiaddr) bool { return h.answersNearby(ctx, info.ID, a) }) {
		_ = h.Network().ClosePeer(info.ID)
	}
	return h.Connect(ctx, peer.AddrInfo{ID: info.ID})
}

func (h *Host) answersNearby(ctx context.Context, id peer.ID, a ma.Multiaddr) bool {
	s, ok := h.Network().(*swarm.Swarm)
	if !ok || reachOf(a) > lan {
		return false
	}
	transport := s.TransportForDialing(a)
	if transport == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, observePatience)
	defer cancel()
	conn, err := transport.Dial(ctx, a, id)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}
