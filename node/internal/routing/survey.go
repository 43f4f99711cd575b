package routing

import (
	"context"
	"errors"
	"net/url"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
)

const surveyTimeout = 5 * time.Second

// emptyFolder is a CID that gives nothing away, for trying a router.
const emptyFolder = "bafybeiczsscdsbs7ffqz55asqdf3smv6klcw3gofszvwlyarci47bgf354"

// Survey is how routing fares.
type Survey struct {
	// LAN and WAN are the numbers of peers in the tables.
	LAN, WAN int
	// Named, Bootstrap and Routers say of each why it cannot be reached, or nil.
	Named, Bootstrap, Routers map[string]error
	// MDNS is why that does not run although it is wanted.
	MDNS error
}

// Survey tries every configured peer and router, for a few seconds at most.
func (r *Router) Survey(ctx context.Context) (Survey, error) {
	if err := r.Start(); err != nil {
		return Survey{}, err
	}
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	var (
		s  = Survey{Named: map[string]error{}, Bootstrap: map[string]error{}, Routers: map[string]error{}, MDNS: r.noMDNS}
		mu sync.Mutex
		wg sync.WaitGroup
	)
	note := func(in map[string]error, name string, err error) {
		mu.Lock()
		defer mu.Unlock()
		in[name] = err
	}
	try := func(in map[string]error, peers []peer.AddrInfo) {
		for _, info := range peers {
			wg.Go(func() { note(in, info.ID.String(), r.host.Try(ctx, info)) })
		}
	}
	try(s.Named, r.cfg.Named)
	try(s.Bootstrap, r.cfg.Bootstrap)
	wg.Go(func() {
		r.askAll(ctx, func(*table) {}, func(ctx context.Context, d *delegate) {
			records, err := d.FindProviders(ctx, cid.MustParse(emptyFolder))
			if err == nil {
				_ = records.Close()
			} else if failed, ok := errors.AsType[*url.Error](err); ok {
				err = failed.Err
			}
			note(s.Routers, d.url, err)
		})
	})
	wg.Wait()
	s.LAN = r.tables[0].RoutingTable().Size()
	if r.cfg.Public {
		s.WAN = r.tables[1].RoutingTable().Size()
	}
	return s, nil
}
