package routing

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/autoconf"
	"github.com/ipfs/boxo/bootstrap"
	"github.com/ipfs/boxo/peering"
	"github.com/ipfs/boxo/routing/http/client"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/tensorswap/tswap/node/internal/trustless"
)

const (
	dialTimeout   = 15 * time.Second
	routerTimeout = 30 * time.Second
	// maxRouterAnswer is room for some thousand providers.
	maxRouterAnswer = 1 << 20
	// maxNearbyDials bounds what a flood of mDNS answers can start.
	maxNearbyDials = 64
)

// StandardBootstrap returns the bootstrap peers of the IPFS network.
func StandardBootstrap() []string { return slices.Clone(autoconf.FallbackBootstrapPeers) }

// StandardRouters returns the delegated routers that kubo uses.
func StandardRouters() []string { return []string{"https://cid.contact", "https://delegated-ipfs.dev"} }

func (r *Router) startDelegates() error {
	if len(r.cfg.Routers) == 0 {
		return nil
	}
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, ForceAttemptHTTP2: true, IdleConnTimeout: time.Minute}
	r.closers = append(r.closers, func() error { transport.CloseIdleConnections(); return nil })
	web := &http.Client{Transport: &client.ResponseBodyLimitedTransport{
		RoundTripper: transport, LimitBytes: maxRouterAnswer, UserAgent: r.cfg.UserAgent,
	}}
	for _, address := range r.cfg.Routers {
		c, err := client.New(address, client.WithHTTPClient(web),
			client.WithProtocolFilter(append(slices.Clone(client.DefaultProtocolFilter), trustless.Protocol)))
		if err != nil {
			return fmt.Errorf("the router %s: %w", address, err)
		}
		r.routers = append(r.routers, &delegate{c, address, addrOfURL(address)})
	}
	return nil
}

// addrOfURL returns the address in a URL, or nil if it has a name and so may be anywhere.
func addrOfURL(address string) ma.Multiaddr {
	u, err := url.Parse(address)
	if err != nil {
		return nil
	}
	if u.Hostname() == "localhost" {
		return manet.IP4Loopback
	}
	ip, err := netip.ParseAddr(u.Hostname())
	if err != nil {
		return nil
	}
	a, _ := manet.FromIP(ip.AsSlice()) // nil if it fails
	return a
}

// join starts all that finds and keeps the first peers.
func (r *Router) join() error {
	// Peering waits some ten seconds before its first dial, and bootstrapping does
	// not say how its dials went.
	r.Meet(slices.Concat(r.cfg.Named, r.cfg.Bootstrap))
	if r.cfg.MDNS {
		r.startMDNS()
	}
	if len(r.cfg.Bootstrap) > 0 {
		r.spawn(r.bootstrap)
	}
	if r.cfg.Transient || len(r.cfg.Named) == 0 {
		return nil
	}
	keeper := peering.NewPeeringService(r.host.Host)
	for _, info := range r.cfg.Named {
		keeper.AddPeer(info)
	}
	r.closers = append(r.closers, func() error { keeper.Stop(); return nil })
	return keeper.Start()
}

// Meet dials peers in the background. A search that finds its table empty waits
// for those dials.
func (r *Router) Meet(peers []peer.AddrInfo) {
	for _, info := range peers {
		r.dialing.Add(1)
		r.spawn(func() {
			defer r.dialing.Add(-1)
			ctx, cancel := context.WithTimeout(r.ctx, dialTimeout)
			defer cancel()
			if err := r.host.Connect(ctx, info); err != nil {
				r.cfg.Log.Debug("could not reach a peer", "peer", info.ID, "err", err)
			}
		})
	}
}

// bootstrap keeps the node connected to a few peers: the configured ones or,
// should they be down, some that it knew in an earlier run.
func (r *Router) bootstrap() {
	// Peers that were met from one list are of no use with another.
	key := fmt.Sprintf("bootstrap/%x", sha256.Sum256(fmt.Append(nil, r.cfg.Bootstrap)))
	var (
		mu     sync.Mutex
		closed bool // boxo does not wait for its goroutines, and the store closes next
	)
	load := func(context.Context) (peers []peer.AddrInfo) {
		mu.Lock()
		defer mu.Unlock()
		if !closed {
			raw, _ := r.cfg.Store.Meta(key)
			_ = json.Unmarshal(raw, &peers) // without them there is only the list
		}
		return peers
	}
	save := func(_ context.Context, peers []peer.AddrInfo) {
		mu.Lock()
		defer mu.Unlock()
		if raw, err := json.Marshal(peers); err == nil && !closed && !r.cfg.Transient {
			_ = r.cfg.Store.SetMeta(key, raw)
		}
	}
	rounds, err := bootstrap.Bootstrap(r.host.ID(), stoppable{r.host.Host, r.ctx}, nil,
		bootstrap.BootstrapConfigWithPeers(r.cfg.Bootstrap, bootstrap.WithBackupPeers(load, save)))
	if err != nil {
		r.cfg.Log.Warn("could not bootstrap", "err", err)
		return
	}
	<-r.ctx.Done()
	_ = rounds.Close()
	mu.Lock()
	defer mu.Unlock()
	closed = true
}

// stoppable is a host whose dials end with a context. Boxo's first round of
// bootstrapping cannot be stopped otherwise, and a silent peer would hold up an exit.
type stoppable struct {
	host.Host
	ctx context.Context
}

func (h stoppable) Connect(ctx context.Context, info peer.AddrInfo) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(h.ctx, cancel)()
	return h.Host.Connect(ctx, info)
}

// neighbours connects to the peers that mDNS finds.
type neighbours struct {
	r     *Router
	dials chan struct{}
}

func (n neighbours) HandlePeerFound(info peer.AddrInfo) {
	select {
	case n.dials <- struct{}{}:
	default:
		return
	}
	n.r.spawn(func() {
		defer func() { <-n.dials }()
		ctx, cancel := context.WithTimeout(n.r.ctx, dialTimeout)
		defer cancel()
		if err := n.r.host.ConnectNearby(ctx, info); err != nil {
			n.r.cfg.Log.Debug("could not reach a neighbour", "peer", info.ID, "err", err)
		}
	})
}

func (r *Router) startMDNS() {
	service := mdns.NewMdnsService(r.host.Host, mdns.ServiceName, neighbours{r, make(chan struct{}, maxNearbyDials)})
	if err := service.Start(); err != nil {
		r.noMDNS = err // many containers have no multicast
		r.cfg.Log.Debug("no mDNS", "err", err)
		return
	}
	r.closers = append(r.closers, service.Close)
}
