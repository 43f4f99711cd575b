package routing

import (
	"context"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
)

// With an allow-list, a root or a name is told to no router, and to no DHT that a stranger
// can join. The LAN's table then has only members: the peers on the list, and the named
// ones. On the public network the WAN's table and the routers still say where a peer is.

// listed reports whether the node has an allow-list.
func (r *Router) listed() bool { return len(r.cfg.Allowed) > 0 }

// amongStrangers reports whether the node has an allow-list on a network that anyone can
// join. With a swarm key no stranger is in any table.
func (r *Router) amongStrangers() bool { return r.cfg.Public && r.listed() && !r.host.Keyed() }

// askAbout is askAll for a question that holds a root or a name.
func (r *Router) askAbout(ctx context.Context, inTable func(*table), atRouter func(context.Context, *delegate)) {
	if r.Start() == nil {
		r.ask(ctx, r.trustedTables(), r.trustedRouters(), inTable, atRouter)
	}
}

func (r *Router) trustedTables() []*table {
	if r.amongStrangers() {
		return r.tables[:1]
	}
	return r.tables
}

func (r *Router) trustedRouters() []*delegate {
	if r.listed() {
		return nil
	}
	return r.routers
}

// absentMembers returns some of the peers on the list that are not connected, if the node
// cannot ask the network which of them has something.
func (r *Router) absentMembers() []peer.ID {
	if !r.amongStrangers() {
		return nil
	}
	absent := slices.DeleteFunc(slices.Clone(r.cfg.Allowed), func(id peer.ID) bool {
		return id == r.host.ID() || r.host.Network().Connectedness(id) == network.Connected
	})
	rand.Shuffle(len(absent), func(i, j int) { absent[i], absent[j] = absent[j], absent[i] })
	return absent[:min(len(absent), maxProviders)]
}

// gather brings absentMembers into the LAN's table, and reports whether any came.
func (r *Router) gather(ctx context.Context) bool {
	if r.Start() != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	absent := r.absentMembers()
	admitted := func(id peer.ID) bool { return r.tables[0].RoutingTable().Find(id) != "" }
	var wg sync.WaitGroup
	for _, id := range absent {
		wg.Go(func() {
			r.Locate(ctx, id)
			if r.host.Connect(ctx, peer.AddrInfo{ID: id}) != nil {
				return
			}
			for since := time.Now(); !admitted(id) && ctx.Err() == nil && time.Since(since) < admitPatience; {
				time.Sleep(joinPoll)
			}
		})
	}
	wg.Wait()
	return slices.ContainsFunc(absent, admitted)
}
