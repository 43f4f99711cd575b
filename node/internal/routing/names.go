package routing

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/boxo/ipns"
	dht "github.com/libp2p/go-libp2p-kad-dht"
)

const (
	// After a name's first valid record, others have namePatience to bring a newer.
	namePatience = 5 * time.Second
	// nameQuorum is the number of answers after which a table stops, as in kubo.
	nameQuorum = 16
	// republishEvery is well inside the 48 hours for which the DHT keeps a record.
	republishEvery = 4 * time.Hour
)

// Record returns the newest valid record of a name, or nil if none is found. It
// also asks the sources in more, which it does not trust either.
func (r *Router) Record(ctx context.Context, name ipns.Name, more ...func(context.Context) ([]byte, error)) *ipns.Record {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var (
		key       = string(name.RoutingKey())
		validator = ipns.Validator{KeyBook: r.host.Peerstore()}
		mu        sync.Mutex
		best      []byte
		others    sync.WaitGroup
	)
	take := func(raw []byte, err error) {
		if err != nil || validator.Validate(key, raw) != nil {
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if best == nil {
			best = raw
			time.AfterFunc(namePatience, cancel)
		} else if i, err := validator.Select(key, [][]byte{best, raw}); err == nil && i == 1 {
			best = raw
		}
	}
	for _, source := range more {
		others.Go(func() { take(source(ctx)) })
	}
	inTable := func(t *table) {
		if values, err := t.SearchValue(ctx, key, dht.Quorum(nameQuorum)); err == nil {
			for raw := range values {
				take(raw, nil)
			}
		}
	}
	atRouter := func(ctx context.Context, d *delegate) {
		if record, err := d.GetIPNS(ctx, name); err == nil {
			take(ipns.MarshalRecord(record))
		}
	}
	others.Go(func() {
		if r.gather(ctx) {
			r.askAbout(ctx, inTable, atRouter)
		}
	})
	r.askAbout(ctx, inTable, atRouter)
	others.Wait()
	if best == nil {
		return nil
	}
	record, _ := ipns.UnmarshalRecord(best) // the validator has read it
	return record
}

// Publish puts a record of the node's own name in each table and router, and
// reports whether it reached anyone.
func (r *Router) Publish(ctx context.Context, record *ipns.Record) bool {
	var reached atomic.Bool
	inTable := func(t *table) {
		if r.putName(ctx, t, record) {
			reached.Store(true)
		}
	}
	atRouter := func(ctx context.Context, d *delegate) {
		if d.PutIPNS(ctx, ipns.NameFromPeer(r.host.ID()), record) == nil {
			reached.Store(true)
		}
	}
	r.askAbout(ctx, inTable, atRouter)
	if !reached.Load() && r.gather(ctx) {
		r.askAbout(ctx, inTable, atRouter)
	}
	return reached.Load()
}

func (r *Router) putName(ctx context.Context, t *table, record *ipns.Record) bool {
	ctx, cancel := context.WithTimeout(ctx, announceTimeout)
	defer cancel()
	raw, err := ipns.MarshalRecord(record)
	if err == nil {
		err = t.PutValue(ctx, string(ipns.NameFromPeer(r.host.ID()).RoutingKey()), raw)
	}
	return err == nil
}

// Republish keeps the node's name alive until the router is closed. current
// returns a freshly signed record, or nil. The router must have started.
func (r *Router) Republish(current func() *ipns.Record) {
	for _, t := range r.trustedTables() {
		r.spawn(func() {
			r.rounds(t, republishEvery, func() {
				if record := current(); record != nil {
					r.putName(r.ctx, t, record)
				}
			})
		})
	}
	for _, d := range r.trustedRouters() {
		r.spawn(func() {
			for r.ctx.Err() == nil {
				if record := current(); record != nil {
					ctx, cancel := context.WithTimeout(r.ctx, routerTimeout)
					_ = d.PutIPNS(ctx, ipns.NameFromPeer(r.host.ID()), record) // some routers take no names
					cancel()
				}
				select {
				case <-time.After(republishEvery):
				case <-r.ctx.Done():
				}
			}
		})
	}
}
