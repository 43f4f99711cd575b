package p2p

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/host/autorelay"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	relayv2 "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// relayRetry is how soon a named relay is tried again. libp2p waits an hour,
	// which suits relays that are one of thousands.
	relayRetry = 10 * time.Second
	// relayPoll is how often a node that lacks a relay looks among its peers.
	relayPoll = time.Second
	// relayBuffer replaces libp2p's 2 KiB, which is meant for handshakes.
	relayBuffer = 64 << 10
)

// NAT says what a host does to be reached. With the zero value it still dials
// through relays and punches holes, which involves only the peers that it dials.
type NAT struct {
	// Public has strangers test the host's addresses, tests theirs in turn, and
	// uses their relays unless Relays names some.
	Public bool
	// MapPorts asks the local router to forward ports, by UPnP or NAT-PMP.
	MapPorts bool
	Relays   []peer.AddrInfo
	// Advertise holds addresses that the host cannot see for itself.
	Advertise []ma.Multiaddr
}

func (h *Host) natOptions() []libp2p.Option {
	options := []libp2p.Option{
		libp2p.EnableRelay(),
		libp2p.EnableHolePunching(),
		libp2p.AddrsFactory(func(own []ma.Multiaddr) []ma.Multiaddr { return slices.Concat(own, h.nat.Advertise) }),
	}
	if h.nat.MapPorts {
		options = append(options, libp2p.NATPortMap())
	}
	if h.nat.Public {
		options = append(options, libp2p.EnableNATService(), libp2p.EnableAutoNATv2())
	}
	finding := []autorelay.Option{autorelay.WithBootDelay(0), autorelay.WithMinInterval(relayPoll), autorelay.WithMinCandidates(2)}
	if n := len(h.nat.Relays); n > 0 {
		finding = append(finding, autorelay.WithMaxCandidates(n), autorelay.WithMinCandidates(n), autorelay.WithNumRelays(n), autorelay.WithBackoff(relayRetry))
		if !h.nat.Public {
			options = append(options, libp2p.ForceReachabilityPrivate()) // there is nobody to ask
		}
	}
	if h.nat.Public || len(h.nat.Relays) > 0 {
		options = append(options, libp2p.EnableAutoRelayWithPeerSource(h.relayCandidates, finding...))
	}
	return options
}

// IsRelay reports whether a peer is one of the named relays.
func (h *Host) IsRelay(id peer.ID) bool {
	return slices.ContainsFunc(h.nat.Relays, func(relay peer.AddrInfo) bool { return relay.ID == id })
}

// relayCandidates offers the named relays, or else the connected peers that relay.
// It waits until the host listens: a relay that is dialed before that sees a port
// that leads nowhere, and the host would never learn one to punch a hole with.
func (h *Host) relayCandidates(ctx context.Context, most int) <-chan peer.AddrInfo {
	found := make(chan peer.AddrInfo, most)
	defer close(found)
	select {
	case <-h.listening:
	case <-ctx.Done():
		return found
	}
	if len(h.nat.Relays) > 0 {
		for _, relay := range h.nat.Relays[:min(most, len(h.nat.Relays))] {
			found <- relay
		}
		return found
	}
	for _, c := range h.Network().Conns() {
		hop, _ := h.Peerstore().FirstSupportedProtocol(c.RemotePeer(), proto.ProtoIDv2Hop)
		if hop != "" && reachOf(c.RemoteMultiaddr()) == internet && len(found) < most {
			found <- h.Peerstore().PeerInfo(c.RemotePeer())
		}
	}
	return found
}

// SeekRelay lets the host look for relays. Call it once, when the host listens.
// A public host that is evidently behind a NAT looks now: libp2p would wait for
// AutoNAT's verdict, which takes 15 s and more.
func (h *Host) SeekRelay() error {
	close(h.listening)
	if !h.nat.Public || len(h.nat.Relays) == 0 && slices.ContainsFunc(h.Addrs(), isPublic4) {
		return nil
	}
	emitter, err := h.EventBus().Emitter(new(event.EvtLocalReachabilityChanged), eventbus.Stateful)
	if err != nil {
		return err
	}
	defer emitter.Close()
	return emitter.Emit(event.EvtLocalReachabilityChanged{Reachability: network.ReachabilityUnknown})
}

// isPublic4 leaves out IPv6, which is public behind most firewalls.
func isPublic4(a ma.Multiaddr) bool { return manet.IsPublicAddr(a) && !has(a, ma.P_IP6) }

// ServeRelay makes the host a relay for the peers that it allows. A capped one
// carries only what a hole punch needs.
func (h *Host) ServeRelay(capped bool) (stop func() error, err error) {
	resources := relayv2.DefaultResources()
	if !capped {
		resources.Limit, resources.BufferSize = nil, relayBuffer
	}
	// One office is one address.
	resources.MaxReservationsPerIP, resources.MaxReservationsPerASN = resources.MaxReservations/2, resources.MaxReservations
	server, err := relayv2.New(h.Host, relayv2.WithResources(resources), relayv2.WithACL(relayACL{h}))
	if err != nil {
		return nil, fmt.Errorf("start the relay: %w", err)
	}
	return server.Close, nil
}

type relayACL struct{ h *Host }

func (a relayACL) AllowReserve(id peer.ID, _ ma.Multiaddr) bool { return a.h.Allows(id) }

func (a relayACL) AllowConnect(from peer.ID, _ ma.Multiaddr, _ peer.ID) bool { return a.h.Allows(from) }

// Reach is where a host can be dialed from, as far as it knows.
type Reach struct {
	// Confirmed holds the public addresses that a peer has dialed back, and
	// Untested the other public ones.
	Confirmed, Untested []ma.Multiaddr
	// Relayed holds the addresses through relays.
	Relayed []ma.Multiaddr
	// LAN is set if it listens beyond loopback.
	LAN bool
}

// Reach sorts the host's addresses. Those that AutoNAT has found dead are gone.
func (h *Host) Reach() (r Reach) {
	var confirmed []ma.Multiaddr
	if tested, ok := h.Host.(interface {
		ConfirmedAddrs() (reachable, unreachable, unknown []ma.Multiaddr)
	}); ok {
		confirmed, _, _ = tested.ConfirmedAddrs()
	}
	for _, a := range h.Addrs() {
		switch where := reachOf(a); {
		case where == relayed:
			r.Relayed = append(r.Relayed, a)
		case slices.ContainsFunc(confirmed, a.Equal):
			r.Confirmed = append(r.Confirmed, a)
		case manet.IsPublicAddr(a):
			r.Untested = append(r.Untested, a)
		case where != loopback:
			r.LAN = true
		}
	}
	return r
}
