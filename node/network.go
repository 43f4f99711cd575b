package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/version"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/p2p"
	"github.com/tensorswap/tswap/node/internal/routing"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/tensorswap"
)

var (
	errOffline    = errors.New("this node is offline")
	errNotAllowed = errors.New("not on this node's allow-list; add it to the setting allow, or to peers")
)

func userAgent() string { return "tswap/" + version.String() }

// public reports whether the node may contact strangers.
func (n *Node) public() bool { return n.cfg.Network == Public && !n.cfg.Offline }

// resident reports whether the node is there to be found.
func (n *Node) resident() bool { return !n.cfg.Offline && !n.cfg.Transient }

// Exposed reports whether anyone who learns a CID may fetch it from this node:
// it is on the public network, with neither a swarm key nor an allow-list.
func (n *Node) Exposed() bool { return n.cfg.Network == Public && !n.host.Closed() }

// Restricted reports whether a swarm key or an allow-list says who may fetch.
func (n *Node) Restricted() bool { return n.host.Closed() }

// startHost builds the host and the router. Neither makes any contact yet.
func (n *Node) startHost(a addresses) error {
	key, err := n.repo.Identity()
	if err != nil {
		return err
	}
	swarmKey, err := n.repo.SwarmKey()
	if err != nil {
		return err
	}
	nat := p2p.NAT{Advertise: a.advertise}
	if n.resident() {
		nat.Public, nat.MapPorts, nat.Relays = n.public(), n.public() && !n.cfg.NoPortMapping, a.relays
	}
	n.host, err = p2p.New(p2p.Config{
		Key: key, SwarmKey: swarmKey, UserAgent: userAgent(), Named: a.named, NAT: nat,
		Allowed: a.allowed, OnlyAllowed: n.cfg.Network == Private,
		Refuses: func(id peer.ID) bool {
			return n.cfg.Offline || n.peers.Status(id, time.Now()).State == peerscore.Failed
		},
	})
	if err != nil {
		return err
	}
	n.onClose(n.host.Close)

	// The standard peers lack a swarm's key, and the standard routers would only
	// learn what it fetches.
	var standardPeers, standardRouters []string
	if swarmKey == nil {
		standardPeers, standardRouters = routing.StandardBootstrap(), routing.StandardRouters()
	}
	cfg := routing.Config{
		Host: n.host, Store: n.store, Public: n.public(), Transient: n.cfg.Transient,
		MDNS: !n.cfg.NoMDNS, UserAgent: userAgent(), Log: n.cfg.Log,
	}
	cfg.Named, _ = splitSources(a.named)
	if cfg.Bootstrap, err = address.Bootstrap(n.cfg.Bootstrap, standardPeers); err == nil {
		cfg.Routers, err = address.Routers(n.cfg.Routers, standardRouters)
	}
	if err != nil {
		return invalid("%v", err)
	}
	n.router = routing.New(cfg)
	return nil
}

// splitSources parts libp2p peers from the URLs of gateways.
func splitSources(sources []peer.AddrInfo) (hosts []peer.AddrInfo, gateways []string) {
	for _, info := range sources {
		if address.IsURL(string(info.ID)) {
			gateways = append(gateways, string(info.ID))
		} else {
			hosts = append(hosts, info)
		}
	}
	return hosts, gateways
}

// join makes a resident node part of its network. A transient one routes only
// if a call comes to need it.
func (n *Node) join() error {
	if !n.resident() {
		return nil
	}
	if n.cfg.RelayServer != RelayOff {
		stop, err := n.host.ServeRelay(n.cfg.RelayServer == RelayCapped)
		if err != nil {
			return err
		}
		n.onClose(stop)
	}
	if err := errors.Join(n.router.Start(), n.host.SeekRelay()); err != nil {
		return fmt.Errorf("join the network: %w", err)
	}
	if n.whySilent() == "" {
		n.announcer = n.router.Announce(catalogue{n}, n.cfg.AnnounceInterval)
	}
	n.router.Republish(n.renewName)
	return nil
}

// protocols returns the libp2p wires in order of preference.
func protocols() []protocol.ID {
	return slices.Concat([]protocol.ID{tensorswap.Protocol}, bitswap.Protocols())
}

// dial opens a link to a peer, on the best wire that it speaks.
func (n *Node) dial(ctx context.Context, info peer.AddrInfo) (wire.Link, error) {
	switch {
	case n.cfg.Offline:
		return nil, errOffline
	case !n.host.Allows(info.ID):
		return nil, errNotAllowed
	case address.IsURL(string(info.ID)):
		return n.gateways.Dial(ctx, info.ID, len(info.Addrs) > 0) // see Router.Find
	}
	s, err := n.host.OpenStream(ctx, info, protocols())
	if errors.Is(err, p2p.ErrNoAddress) && n.router.Locate(ctx, info.ID) {
		s, err = n.host.OpenStream(ctx, info, protocols())
	} else if errors.Is(err, p2p.ErrUnreachable) && ctx.Err() == nil {
		n.router.Relocate(info.ID, func() { n.peers.Redial(info.ID, time.Now()) })
	}
	switch {
	case err != nil:
		return nil, err
	case s.Protocol() == tensorswap.Protocol:
		return n.tensorswap.Link(s), nil
	}
	return n.bitswap.Link(s), nil
}

func (n *Node) banned(id peer.ID) {
	status := n.peers.Status(id, time.Now())
	n.cfg.Log.Info("banned a peer", "peer", wire.Name(id), "until", status.BannedUntil.Format(time.TimeOnly), "why", status.BanReason)
	_ = n.host.Network().ClosePeer(id)
}
