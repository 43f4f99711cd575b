package routing

import (
	"context"
	"maps"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/boxo/routing/http/types"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node/internal/p2p"
)

const (
	// maxProviders is how many providers one table or router may give in one search.
	maxProviders = 32
	// maxAddrs is how many addresses are taken for one of them.
	maxAddrs = 32

	locateTimeout = 30 * time.Second
	// A peer is looked up in the background at most once in locateEvery, and at
	// most maxLocated are in that time.
	locateEvery = 10 * time.Second
	maxLocated  = 16
)

// Find searches for providers of c until it runs out or ctx ends. It calls found
// concurrently, and may name a provider twice.
//
// A provider's HTTP address is a peer of its own, with its URL for an ID. That
// has Addrs if and only if a stranger gave it, so that it must prove to be public.
func (r *Router) Find(ctx context.Context, c cid.Cid, found func(peer.AddrInfo)) {
	offer := func(info peer.AddrInfo, source ma.Multiaddr) {
		if info.ID == r.host.ID() || info.ID.Validate() != nil || !r.host.Allows(info.ID) {
			return
		}
		hosts, gateways := splitGateways(r.usable(info.Addrs, source), p2p.Near(source))
		// Even without an address: it can be looked up.
		if len(hosts) > 0 || len(gateways) == 0 {
			found(peer.AddrInfo{ID: info.ID, Addrs: hosts})
		}
		// A closed swarm's requests must not leave it, nor a private node's.
		if r.cfg.Public && !r.host.Closed() {
			for _, g := range gateways {
				found(g)
			}
		}
	}
	for _, id := range r.absentMembers() {
		found(peer.AddrInfo{ID: id})
	}
	r.askAbout(ctx, func(t *table) {
		for info := range t.FindProvidersAsync(ctx, c, maxProviders) {
			offer(info, r.nearnessOf(t))
		}
	}, func(ctx context.Context, d *delegate) {
		records, err := d.FindProviders(ctx, c)
		if err != nil {
			r.cfg.Log.Debug("a router failed", "router", d.url, "err", err)
			return
		}
		defer records.Close()
		for n := 0; n < maxProviders && records.Next(); n++ {
			if record, ok := records.Val().Val.(*types.PeerRecord); ok {
				offer(infoOf(record), d.at)
			}
		}
	})
}

// nearnessOf returns an address as near as a table's peers are. The DHT does not say which of
// them gave an answer, so for the LAN's that is as near as any peer is.
func (r *Router) nearnessOf(t *table) ma.Multiaddr {
	if t.protocol == lanProtocol {
		return r.host.Nearest()
	}
	return nil
}

func infoOf(record *types.PeerRecord) (info peer.AddrInfo) {
	if record == nil || record.ID == nil {
		return info
	}
	info.ID = *record.ID
	for _, a := range record.Addrs {
		if len(a.Multiaddr) > 0 {
			info.Addrs = append(info.Addrs, a.Multiaddr)
		}
	}
	return info
}

// usable returns those of addrs that may be dialed on the word of source.
func (r *Router) usable(addrs []ma.Multiaddr, source ma.Multiaddr) []ma.Multiaddr {
	addrs = p2p.NoNearerThan(source, slices.Clone(addrs))
	if !r.cfg.Public {
		addrs = withoutDNS(addrs)
	}
	return addrs[:min(len(addrs), maxAddrs)]
}

// splitGateways separates libp2p addresses from HTTP ones. A stranger's must use TLS.
func splitGateways(addrs []ma.Multiaddr, trusted bool) (hosts []ma.Multiaddr, gateways []peer.AddrInfo) {
	for _, a := range addrs {
		a, _ = peer.SplitAddr(a)
		if len(a) == 0 {
			continue
		}
		scheme, hostPort := httpOf(a)
		if scheme == "" {
			hosts = append(hosts, a)
		} else if url, err := address.Server(scheme + "://" + hostPort); err == nil && trusted {
			gateways = append(gateways, peer.AddrInfo{ID: peer.ID(url)})
		} else if err == nil && scheme == "https" {
			gateways = append(gateways, peer.AddrInfo{ID: peer.ID(url), Addrs: []ma.Multiaddr{a}})
		}
	}
	// One provider is one server, however many ways lead to it.
	return hosts, gateways[:min(len(gateways), 2)]
}

// httpOf reads /HOST/tcp/PORT followed by /http, /https or /tls[/sni/NAME]/http.
func httpOf(a ma.Multiaddr) (scheme, hostPort string) {
	last := a[len(a)-1].Code()
	if len(a) < 3 || a[1].Code() != ma.P_TCP || last != ma.P_HTTP && last != ma.P_HTTPS {
		return "", ""
	}
	scheme = "http"
	if last == ma.P_HTTPS || a[2].Code() == ma.P_TLS {
		scheme = "https"
	}
	host := a[0].Value()
	if name, err := a.ValueForProtocol(ma.P_SNI); err == nil {
		host = name
	}
	return scheme, net.JoinHostPort(host, a[1].Value())
}

// Locate looks a peer up by its ID, and gives the host what it finds. It reports
// whether that is any address that the host did not know.
func (r *Router) Locate(ctx context.Context, id peer.ID) (news bool) {
	ctx, cancel := context.WithTimeout(ctx, locateTimeout)
	defer cancel()
	var (
		mu    sync.Mutex
		known = r.host.Peerstore().Addrs(id)
	)
	take := func(addrs []ma.Multiaddr) {
		mu.Lock()
		defer mu.Unlock()
		r.host.Peerstore().AddAddrs(id, addrs, peerstore.TempAddrTTL)
		if slices.ContainsFunc(addrs, func(a ma.Multiaddr) bool { return !slices.ContainsFunc(known, a.Equal) }) {
			news = true
			cancel()
		}
	}
	r.askAll(ctx, func(t *table) {
		if info, err := t.FindPeer(ctx, id); err == nil {
			take(info.Addrs) // the table has filtered them
		}
	}, func(ctx context.Context, d *delegate) {
		records, err := d.FindPeers(ctx, id)
		if err != nil {
			return
		}
		defer records.Close()
		for n := 0; n < maxProviders && records.Next(); n++ {
			if info := infoOf(records.Val().Val); info.ID == id {
				take(r.usable(info.Addrs, d.at))
			}
		}
	})
	return news
}

// Relocate is Locate in the background, for a peer whose addresses have failed.
// It calls moved if there are new ones.
func (r *Router) Relocate(id peer.ID, moved func()) {
	r.mu.Lock()
	maps.DeleteFunc(r.located, func(_ peer.ID, at time.Time) bool { return time.Since(at) > locateEvery })
	_, lately := r.located[id]
	due := !lately && len(r.located) < maxLocated
	if due {
		r.located[id] = time.Now()
	}
	r.mu.Unlock()
	if due {
		r.spawn(func() {
			if r.Locate(r.ctx, id) {
				moved()
			}
		})
	}
}
