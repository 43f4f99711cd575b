// Package peering is a node's side of the network: it joins the libp2p host, routing, the
// wires, the fetcher and the provider, and picks the wire for each peer.
//
// A Network starts in three steps, so that the layers above can be built in between. New
// makes no contact, Listen starts to accept peers, and Join starts to look for them.
package peering

import (
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/internal/version"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/p2p"
	"github.com/tensorswap/tswap/node/internal/routing"
	"github.com/tensorswap/tswap/node/internal/trustless"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

// strayPeriod is how long after a crash peers may still be answering the wants of the
// process that died: until they notice that its connections are dead.
const strayPeriod = time.Minute

// Config is the network's part of node.Config, checked and parsed.
type Config struct {
	Private, Offline, Transient bool
	Listen, Advertise           []ma.Multiaddr
	// Named holds the trusted peers and gateways.
	Named, Relays      []peer.AddrInfo
	Allowed            []peer.ID
	Bootstrap, Routers []string
	MDNS, MapPorts     bool
	// ServeRelay makes the node a relay for others, and CapRelay one that carries little.
	ServeRelay, CapRelay bool

	// The limits are in bytes a second, and 0 is none.
	UploadLimit, DownloadLimit, StrangerLimit int64
	// Exempt, unless nil, reports the blocks to which StrangerLimit does not apply.
	Exempt         func(cid.Cid) bool
	MaxConnections int
	Compression    tensorswap.Compression
	Strategy       peerscore.Strategy
	RequestTimeout time.Duration
	Log            *slog.Logger
}

// Network is a node's running network. Its fields do not change once Listen has returned.
type Network struct {
	Config   Config
	Host     *p2p.Host
	Router   *routing.Router
	Scores   peerscore.Table
	Provider *provider.Provider
	Exchange *session.Exchange

	TensorSwap *tensorswap.Wire
	bitswap    *bitswap.Wire
	Gateways   *trustless.Wire

	repo    repo.Dir
	closers []func() error // run last first
}

// New builds the network of a node that has the repo and its store open.
func New(cfg Config, dir repo.Dir, store *blockstore.Store) (*Network, error) {
	n := &Network{Config: cfg, repo: dir}
	if err := n.buildHost(); err != nil {
		return nil, err
	}
	if err := n.buildRouter(store); err != nil {
		return nil, errors.Join(err, n.Close())
	}
	n.buildProvider(store)
	n.buildExchange()
	return n, nil
}

// Public reports whether the node may contact strangers.
func (n *Network) Public() bool { return !n.Config.Private && !n.Config.Offline }

// Resident reports whether the node stays on the network for others to find.
func (n *Network) Resident() bool { return !n.Config.Offline && !n.Config.Transient }

func userAgent() string { return "tswap/" + version.String() }

func (n *Network) onClose(f func() error) { n.closers = append(n.closers, f) }

func (n *Network) buildHost() error {
	key, err := n.repo.Identity()
	if err != nil {
		return err
	}
	swarmKey, err := n.repo.SwarmKey()
	if err != nil {
		return err
	}
	cfg := n.Config
	nat := p2p.NAT{Advertise: cfg.Advertise}
	if n.Resident() {
		nat.Public = n.Public()
		nat.MapPorts = n.Public() && cfg.MapPorts
		nat.Relays = cfg.Relays
	}
	n.Host, err = p2p.New(p2p.Config{
		Key: key, SwarmKey: swarmKey, UserAgent: userAgent(), Named: cfg.Named, NAT: nat,
		Allowed: cfg.Allowed, OnlyAllowed: cfg.Private, Refuses: n.refuses, Log: cfg.Log,
	})
	if err != nil {
		return err
	}
	n.onClose(n.Host.Close)
	return nil
}

func (n *Network) refuses(id peer.ID) bool {
	return n.Config.Offline || n.Scores.Status(id, time.Now()).State == peerscore.Failed
}

func (n *Network) buildRouter(store *blockstore.Store) error {
	// The standard peers lack a swarm's key, and the standard routers would only learn
	// what it fetches.
	var standardPeers, standardRouters []string
	if !n.Host.Keyed() {
		standardPeers, standardRouters = routing.StandardBootstrap(), routing.StandardRouters()
	}
	bootstrap, err := address.Bootstrap(n.Config.Bootstrap, standardPeers)
	if err != nil {
		return failure.Invalid("%v", err)
	}
	routers, err := address.Routers(n.Config.Routers, standardRouters)
	if err != nil {
		return failure.Invalid("%v", err)
	}
	named, _ := splitSources(n.Config.Named)
	n.Router = routing.New(routing.Config{
		Host: n.Host, Store: store, Public: n.Public(), Transient: n.Config.Transient, MDNS: n.Config.MDNS,
		Named: named, Allowed: n.Config.Allowed, Bootstrap: bootstrap, Routers: routers, UserAgent: userAgent(), Log: n.Config.Log,
	})
	return nil
}

func (n *Network) buildProvider(store *blockstore.Store) {
	n.Provider = provider.New(provider.Config{
		Store:       store,
		Peers:       &n.Scores,
		UploadLimit: n.Config.UploadLimit,
		PeerLimit:   n.uploadLimitFor,
		Exempt:      n.Config.Exempt,
		Addrs:       n.Host.ListenAddrsOf,
		Log:         n.Config.Log,
	})
	// Whoever writes a block, the peers that are waiting for it get it.
	store.OnWrite(n.Provider.Stored)
}

func (n *Network) uploadLimitFor(id peer.ID, remote ma.Multiaddr) int64 {
	if n.Host.Stranger(id, remote) {
		return n.Config.StrangerLimit
	}
	return 0
}

func (n *Network) buildExchange() {
	cfg := session.Config{
		Dial:           n.dial,
		Peers:          &n.Scores,
		Provider:       n.Provider,
		Introduced:     n.Host.Introduced,
		Banned:         n.banned,
		Strategy:       n.Config.Strategy,
		RequestTimeout: n.Config.RequestTimeout,
		DownloadLimit:  n.Config.DownloadLimit,
	}
	if !n.Config.Offline {
		cfg.Neighbours = func() []peer.AddrInfo { return n.Host.Neighbours(protocols()) }
		cfg.Find = n.Router.Find
		crashed := n.repo.MarkOnline()
		if crashed {
			cfg.ExcuseStraysUntil = time.Now().Add(strayPeriod)
		}
		n.onClose(func() error {
			n.repo.MarkOffline()
			return nil
		})
	}
	n.Exchange = session.NewExchange(cfg)
}

// Listen starts the wires, and listens unless the node is offline. Gradients that arrive
// go to inbox. It must be called once, even on a network that is then closed.
func (n *Network) Listen(inbox wire.Inbox) error {
	cfg, receiver := n.Config, n.Exchange.Receiver()
	n.TensorSwap = tensorswap.New(n.Host, tensorswap.Config{
		Server: n.Provider, Receiver: receiver, Inbox: inbox,
		Compression: cfg.Compression, Limited: cfg.UploadLimit > 0, Log: cfg.Log,
		Connector: n.Host.Lanes, MaxConnections: cfg.MaxConnections,
	})
	n.bitswap = bitswap.New(n.Host, bitswap.Config{Server: n.Provider, Receiver: receiver, Log: cfg.Log})
	n.Gateways = trustless.New(receiver, userAgent())
	n.onClose(n.stopWires)
	switch {
	case cfg.Offline:
		return nil
	case len(cfg.Listen) > 0:
		return n.Host.Listen(cfg.Listen)
	}
	return n.Host.ListenAnywhere(!cfg.Transient)
}

func (n *Network) stopWires() error {
	n.Exchange.Close()
	n.Gateways.Close()
	// Closing the connections first frees any stream that is stuck in a write.
	err := n.Host.Network().Close()
	n.TensorSwap.Close()
	n.bitswap.Close()
	return errors.Join(err, n.Router.Close())
}

// Join makes the node part of its network. It is for a resident node: any other routes
// only if a call comes to need it.
func (n *Network) Join() error {
	if n.Config.ServeRelay {
		stop, err := n.Host.ServeRelay(n.Config.CapRelay)
		if err != nil {
			return err
		}
		n.onClose(stop)
	}
	if err := errors.Join(n.Router.Start(), n.Host.SeekRelay()); err != nil {
		return fmt.Errorf("join the network: %w", err)
	}
	return nil
}

// Close leaves the network.
func (n *Network) Close() (err error) {
	for _, stop := range slices.Backward(n.closers) {
		err = errors.Join(err, stop())
	}
	return err
}
