// Package p2p builds a node's libp2p host, and opens streams on it.
package p2p

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/pnet"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"

	"github.com/tensorswap/tswap/internal/version"
)

const (
	dialTimeout = 10 * time.Second
)

// Config sets up a Host.
type Config struct {
	Key       crypto.PrivKey
	UserAgent string
	// SwarmKey, if not nil, is a secret that every peer must share.
	SwarmKey pnet.PSK
	// Named peers are trusted, and safe from the connection manager.
	Named []peer.AddrInfo
	// Allowed, unless empty, holds the only peers beside the named ones that may
	// use the wires. With OnlyAllowed no other may even connect, but for relays.
	Allowed     []peer.ID
	OnlyAllowed bool
	NAT         NAT
	// Refuses reports whether to have no connection with a peer.
	Refuses func(peer.ID) bool
	Log     *slog.Logger
}

// Host is a libp2p host that listens nowhere until told to.
type Host struct {
	host.Host
	Lanes    *Lanes
	named    map[peer.ID]bool
	allowed  map[peer.ID]bool // nil allows all
	swarmKey pnet.PSK
	nat      NAT
	// listening is closed by SeekRelay. libp2p's goroutines start before that.
	listening chan struct{}
	// capped maps each peer that a dial waits on to what its relay carries.
	capped sync.Map
	fleet  event.Subscription
}

// New builds a host.
func New(cfg Config) (*Host, error) {
	resources, err := newResourceManager()
	if err != nil {
		return nil, err
	}
	h := &Host{named: make(map[peer.ID]bool), swarmKey: cfg.SwarmKey, nat: cfg.NAT, listening: make(chan struct{})}
	h.Lanes = newLanes(h)
	for _, info := range cfg.Named {
		h.named[info.ID] = true
	}
	if len(cfg.Allowed) > 0 {
		h.allowed = make(map[peer.ID]bool)
		for _, id := range cfg.Allowed {
			h.allowed[id] = true
		}
	}
	refuses := func(id peer.ID) bool {
		return cfg.Refuses(id) || cfg.OnlyAllowed && !h.Allows(id) && !h.IsRelay(id)
	}
	keyOrQUIC := libp2p.Transport(quic.NewTransport)
	if cfg.SwarmKey != nil {
		keyOrQUIC = libp2p.PrivateNetwork(cfg.SwarmKey) // libp2p cannot wrap QUIC in it
	}
	muxer, why := chooseMuxer(version.OfModule)
	if why != "" {
		cfg.Log.Warn("using libp2p's own stream windows, which are slower over long links", "why", why)
	}
	h.Host, err = libp2p.New(
		libp2p.ChainOptions(h.natOptions()...),
		libp2p.Identity(cfg.Key),
		libp2p.UserAgent(cfg.UserAgent),
		libp2p.NoListenAddrs,
		libp2p.Transport(newTCP),
		keyOrQUIC,
		libp2p.Transport(newWebSocket),
		// TLS goes first: with AES in hardware it is the faster of the two.
		libp2p.Security(tls.ID, newBatchedTLS),
		libp2p.Security(noise.ID, noise.New),
		libp2p.Muxer(yamux.ID, muxer),
		libp2p.ResourceManager(resources),
		libp2p.ConnectionGater(gate(refuses)),
		libp2p.SwarmOpts(swarm.WithDialRanker(rank), swarm.WithDialTimeout(dialTimeout)),
		libp2p.DisableMetrics(),
	)
	if err != nil {
		_ = resources.Close()
		return nil, fmt.Errorf("start libp2p: %w", err)
	}
	h.fleet, err = protectFleet(h.Host)
	if err != nil {
		return nil, errors.Join(err, h.Host.Close())
	}
	for _, info := range cfg.Named {
		h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.PermanentAddrTTL)
		h.ConnManager().Protect(info.ID, "named")
	}
	h.Network().Notify(&network.NotifyBundle{ConnectedF: h.connected})
	return h, nil
}

// Close ends all connections.
func (h *Host) Close() error { return errors.Join(h.Host.Close(), h.fleet.Close()) }
