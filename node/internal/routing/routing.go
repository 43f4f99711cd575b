// Package routing finds providers, peers and names, and makes a node findable.
//
// It joins the LAN DHT, and on the public network also the WAN DHT, delegated
// routers and mDNS. Each is asked at once and on its own, so that a dead one holds
// up no other.
//
// A [Router] makes no contact, and runs nothing, until it is started or first
// asked something. So a short job that knows its peers never pays for it.
package routing

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/routing/http/client"
	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/tensorswap/tswap/node/internal/p2p"
)

const (
	lanProtocol protocol.ID = "/ipfs/lan/kad/1.0.0"

	// joinPatience bounds the wait for a DHT's first peer, and admitPatience the
	// part of that between a new connection and its peer's entry in the table.
	joinPatience  = 15 * time.Second
	admitPatience = 2 * time.Second
	// mdnsPatience is how long neighbours have to answer.
	mdnsPatience = time.Second
	joinPoll     = 10 * time.Millisecond
)

var errClosed = errors.New("routing has stopped")

// Store keeps small values durably.
type Store interface {
	Meta(key string) ([]byte, error)
	SetMeta(key string, value []byte) error
}

// Config sets up a Router.
type Config struct {
	Host  *p2p.Host
	Store Store
	// Public adds the WAN DHT, and makes Bootstrap, Routers and MDNS count.
	Public bool
	// Transient keeps the node out of others' tables, as it will soon be gone.
	Transient bool
	// Named peers are the start of the LAN DHT, and are kept connected.
	Named []peer.AddrInfo
	// Allowed is the host's allow-list.
	Allowed   []peer.ID
	Bootstrap []peer.AddrInfo
	Routers   []string
	MDNS      bool
	UserAgent string
	Log       *slog.Logger
}

// Router is a node's part in routing. It is safe for concurrent use.
type Router struct {
	cfg    Config
	host   *p2p.Host
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex
	running sync.WaitGroup
	located map[peer.ID]time.Time
	// dialing counts the first dials that are still under way.
	dialing atomic.Int32

	// These are set once, by Start.
	starting sync.Once
	failure  error
	started  time.Time
	tables   []*table // the LAN's first
	routers  []*delegate
	noMDNS   error
	closers  []func() error
}

// table is one of the DHTs.
type table struct {
	*dht.IpfsDHT
	protocol protocol.ID
}

// delegate is a router that is asked over HTTP.
type delegate struct {
	*client.Client
	url string
	// at is the router's address, which says how near it is. It is nil for a host name.
	at ma.Multiaddr
}

// New returns a router that has not started.
func New(cfg Config) *Router {
	if !cfg.Public {
		cfg.Bootstrap, cfg.Routers, cfg.MDNS = nil, nil, false
	}
	r := &Router{cfg: cfg, host: cfg.Host, located: make(map[peer.ID]time.Time)}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	return r
}

// Start joins the network in the background, unless that has been done.
func (r *Router) Start() error {
	r.starting.Do(func() {
		r.started = time.Now()
		r.failure = errors.Join(r.startTables(), r.startDelegates())
		if r.failure == nil {
			r.failure = r.join()
		}
	})
	return r.failure
}

// Close leaves the network, and waits for no peer.
func (r *Router) Close() (err error) {
	r.starting.Do(func() { r.failure = errClosed })
	r.mu.Lock()
	r.cancel()
	r.mu.Unlock()
	r.running.Wait()
	for _, stop := range slices.Backward(r.closers) {
		err = errors.Join(err, stop())
	}
	return err
}

// spawn runs f in a goroutine that Close waits for, unless Close has begun.
func (r *Router) spawn(f func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() == nil {
		r.running.Go(f)
	}
}

func (r *Router) startTables() error {
	lanMode, wanMode := dht.ModeServer, dht.ModeAuto
	if r.cfg.Transient {
		lanMode, wanMode = dht.ModeClient, dht.ModeClient
	}
	lan := []dht.Option{dht.ProtocolExtension("/lan"), dht.Mode(lanMode)}
	lanHost := r.host.Host
	if r.membersOnly() {
		lan = append(lan, dht.RoutingTableFilter(r.belongs), dht.AddressFilter(withoutDNS), dht.QueryFilter(r.mayQuery))
		if r.listed() {
			lanHost = r.host // which answers the allowed peers alone
		}
	} else {
		lan = append(lan, dht.QueryFilter(dht.PrivateQueryFilter), dht.RoutingTableFilter(dht.PrivateRoutingTableFilter))
	}
	if !r.cfg.Public {
		return r.startTable(lanHost, lanProtocol, lan)
	}
	// These are the settings of libp2p's dual DHT. That type itself announces on
	// only one of the two, and answers a search for a peer when the slower has.
	return errors.Join(
		r.startTable(lanHost, lanProtocol, lan),
		r.startTable(r.host.Host, amino.ProtocolID, []dht.Option{
			dht.Mode(wanMode),
			dht.BootstrapPeers(r.cfg.Bootstrap...),
			dht.QueryFilter(dht.PublicQueryFilter),
			dht.RoutingTableFilter(dht.PublicRoutingTableFilter),
			dht.RoutingTablePeerDiversityFilter(
				dht.NewRTPeerDiversityFilter(r.host.Host, amino.DefaultMaxPeersPerIPGroupPerCpl, amino.DefaultMaxPeersPerIPGroup)),
			dht.AddressFilter(func(addrs []ma.Multiaddr) []ma.Multiaddr { return ma.FilterAddrs(addrs, manet.IsPublicAddr) }),
		}))
}

func (r *Router) startTable(h host.Host, p protocol.ID, options []dht.Option) error {
	options = append(options, dht.Datastore(newRecords(maxRecordBytes)))
	if r.cfg.Transient {
		options = append(options, dht.DisableAutoRefresh())
	}
	d, err := dht.New(h, options...)
	if err == nil {
		r.tables = append(r.tables, &table{d, p})
		r.closers = append(r.closers, d.Close)
	}
	return err
}

// membersOnly reports whether the LAN's table takes only the peers that belong.
func (r *Router) membersOnly() bool { return !r.cfg.Public || r.amongStrangers() }

// mayQuery reports whether a table of members may ask a peer that another has named. A named
// peer far away has a LAN of its own, which is none of this node's.
func (r *Router) mayQuery(_ any, p peer.AddrInfo) bool {
	return r.host.Allows(p.ID) && len(r.usable(p.Addrs, r.host.Nearest())) > 0
}

// belongs reports whether a peer is part of a private node's swarm. Its members
// are told every root that the node holds, so one that merely dials in is
// answered but is no member, unless it needed a key or a place on a list to.
// Nor is a relay.
func (r *Router) belongs(_ any, id peer.ID) bool {
	dialed := func(c network.Conn) bool { return c.Stat().Direction == network.DirOutbound }
	if r.host.Closed() {
		return r.host.Allows(id)
	}
	return slices.ContainsFunc(r.cfg.Named, func(p peer.AddrInfo) bool { return p.ID == id }) ||
		!r.host.IsRelay(id) && slices.ContainsFunc(r.host.Network().ConnsToPeer(id), dialed)
}

// withoutDNS keeps a private node from asking DNS on another's word.
func withoutDNS(addrs []ma.Multiaddr) []ma.Multiaddr {
	return ma.FilterAddrs(addrs, func(a ma.Multiaddr) bool {
		_, err := manet.ToIP(a)
		return err == nil
	})
}

// await returns once t has a peer, or has no prospect of one.
func (r *Router) await(ctx context.Context, t *table) {
	ctx, cancel := context.WithTimeout(ctx, joinPatience)
	defer cancel()
	for t.RoutingTable().Size() == 0 && r.joining(t) {
		select {
		case <-time.After(joinPoll):
		case <-ctx.Done():
			return
		}
	}
}

func (r *Router) joining(t *table) bool {
	fresh := time.Since(r.started) < admitPatience
	if r.dialing.Load() > 0 || r.cfg.MDNS && t.protocol == lanProtocol && time.Since(r.started) < mdnsPatience {
		return true
	}
	return slices.ContainsFunc(r.host.Network().Conns(), func(c network.Conn) bool {
		if !fresh && time.Since(c.Stat().Opened) > admitPatience || t.protocol == lanProtocol && r.membersOnly() && !r.belongs(nil, c.RemotePeer()) {
			return false
		}
		_, unidentified := r.host.Peerstore().Get(c.RemotePeer(), "AgentVersion")
		speaks, _ := r.host.Peerstore().FirstSupportedProtocol(c.RemotePeer(), t.protocol)
		return unidentified != nil || speaks != ""
	})
}

// askAll asks each table and each router at once, and waits for all. It is for a
// question that gives nothing away.
func (r *Router) askAll(ctx context.Context, inTable func(*table), atRouter func(context.Context, *delegate)) {
	if r.Start() == nil {
		r.ask(ctx, r.tables, r.routers, inTable, atRouter)
	}
}

func (r *Router) ask(ctx context.Context, tables []*table, routers []*delegate, inTable func(*table), atRouter func(context.Context, *delegate)) {
	var wg sync.WaitGroup
	for _, t := range tables {
		wg.Go(func() {
			r.await(ctx, t)
			inTable(t)
		})
	}
	for _, d := range routers {
		wg.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, routerTimeout)
			defer cancel()
			atRouter(ctx, d)
		})
	}
	wg.Wait()
}
