// Package p2p builds a node's libp2p host, and opens streams on it.
package p2p

import (
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/security/noise"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	"github.com/libp2p/go-libp2p/p2p/transport/websocket"
)

const (
	dialTimeout = 10 * time.Second
	// maxStreamWindow lets one TCP stream fill 1 Gbit/s at a round trip of 250 ms.
	// Yamux grows a window only as far as the path needs.
	maxStreamWindow = 64 << 20
)

// Config sets up a Host.
type Config struct {
	Key       crypto.PrivKey
	UserAgent string
	// Named peers are trusted, and safe from the connection manager.
	Named []peer.AddrInfo
	// Refuses reports whether to have no connection with a peer.
	Refuses func(peer.ID) bool
}

// Host is a libp2p host that listens nowhere until told to.
type Host struct {
	host.Host
	named map[peer.ID]bool
}

// New builds a host.
func New(cfg Config) (*Host, error) {
	resources, err := newResourceManager()
	if err != nil {
		return nil, err
	}
	muxer := *yamux.DefaultTransport
	muxer.MaxStreamWindowSize = maxStreamWindow
	h, err := libp2p.New(
		libp2p.Identity(cfg.Key),
		libp2p.UserAgent(cfg.UserAgent),
		libp2p.NoListenAddrs,
		libp2p.Transport(tcp.NewTCPTransport),
		libp2p.Transport(quic.NewTransport),
		libp2p.Transport(websocket.New),
		// TLS goes first: with AES in hardware it is the faster of the two.
		libp2p.Security(tls.ID, newBatchedTLS),
		libp2p.Security(noise.ID, noise.New),
		libp2p.Muxer(yamux.ID, &muxer),
		libp2p.ResourceManager(resources),
		libp2p.ConnectionGater(gate(cfg.Refuses)),
		libp2p.SwarmOpts(swarm.WithDialRanker(rank), swarm.WithDialTimeout(dialTimeout)),
		libp2p.DisableMetrics(),
	)
	if err != nil {
		_ = resources.Close()
		return nil, fmt.Errorf("start libp2p: %w", err)
	}
	named := make(map[peer.ID]bool)
	for _, info := range cfg.Named {
		named[info.ID] = true
		h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.PermanentAddrTTL)
		h.ConnManager().Protect(info.ID, "named")
	}
	return &Host{Host: h, named: named}, nil
}
