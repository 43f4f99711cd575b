package routing

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p-kad-dht/amino"
)

const (
	// announceWorkers is how many lookups one table runs at once for announcements.
	announceWorkers = 16
	announceTimeout = 2 * time.Minute

	// A table is watched for reasons to announce everything again. While those keep
	// coming, the pause between two rounds doubles, up to maxRoundPause.
	watchEvery    = 500 * time.Millisecond
	maxRoundPause = 5 * time.Minute
)

// Catalog is what a node has to announce.
type Catalog interface {
	// Roots returns every root.
	Roots(ctx context.Context) []cid.Cid
	// Entries returns the roots of the files and folders beneath a root.
	Entries(ctx context.Context, root cid.Cid) []cid.Cid
}

// Announcer tells each DHT what a node holds: a new root at once, and everything
// on schedule and whenever the records that it left may be lost or out of date.
//
// Boxo's provider is not used because it drops what it cannot announce for want
// of peers, and stays silent for a minute after a start.
type Announcer struct{ queues []*tableQueue }

// tableQueue announces in one table, so that a slow one does not hold up the other.
type tableQueue struct {
	r       *Router
	table   *table
	catalog Catalog

	mu sync.Mutex
	// Roots go before any entry.
	roots, entries []cid.Cid
	queued         map[cid.Cid]bool // true for a root
	workers        int
}

// Announce starts announcing, until the router is closed. The router must have started.
func (r *Router) Announce(c Catalog, every time.Duration) *Announcer {
	a := new(Announcer)
	for _, t := range r.trustedTables() {
		q := &tableQueue{r: r, table: t, catalog: c, queued: make(map[cid.Cid]bool)}
		a.queues = append(a.queues, q)
		r.spawn(func() { r.rounds(t, every, func() { q.add(c.Roots(r.ctx), true) }) })
	}
	return a
}

// Add announces a new root and its entries. It does not block.
func (a *Announcer) Add(root cid.Cid) {
	for _, q := range a.queues {
		q.add([]cid.Cid{root}, true)
	}
}

// Pending returns how many CIDs wait for the slower of the tables.
func (a *Announcer) Pending() (most int) {
	for _, q := range a.queues {
		q.mu.Lock()
		most = max(most, len(q.roots)+len(q.entries)+q.workers)
		q.mu.Unlock()
	}
	return most
}

// add queues cids as roots or as entries, and starts workers for them.
func (q *tableQueue) add(cids []cid.Cid, asRoots bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	queue := &q.entries
	if asRoots {
		queue = &q.roots
	}
	for _, c := range cids {
		// A root is queued again if it waits only as another root's entry, far back.
		wasRoot, waiting := q.queued[c]
		if !waiting || asRoots && !wasRoot {
			q.queued[c] = asRoots
			*queue = append(*queue, c)
		}
	}
	for range min(announceWorkers-q.workers, len(cids)) {
		q.workers++
		q.r.spawn(q.work)
	}
}

// next takes a CID for a worker. When there is none, it counts that worker as gone.
func (q *tableQueue) next() (c cid.Cid, isRoot, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	isRoot = len(q.roots) > 0
	queue := &q.entries
	if isRoot {
		queue = &q.roots
	}
	if len(*queue) == 0 || q.r.ctx.Err() != nil {
		q.workers--
		return cid.Undef, false, false
	}
	c = (*queue)[0]
	*queue = (*queue)[1:]
	delete(q.queued, c)
	return c, isRoot, true
}

func (q *tableQueue) work() {
	for {
		c, isRoot, ok := q.next()
		if !ok {
			return
		}
		if isRoot {
			q.add(q.catalog.Entries(q.r.ctx, c), false)
		}
		// Without peers this still leaves the record here, for whoever asks. The
		// first peer brings a new round.
		ctx, cancel := context.WithTimeout(q.r.ctx, announceTimeout)
		if err := q.table.Provide(ctx, c, q.table.RoutingTable().Size() > 0); err != nil {
			q.r.cfg.Log.Debug("could not announce", "cid", c, "dht", q.table.protocol, "err", err)
		}
		cancel()
	}
}

// rounds calls round now, at intervals, and when t has news, until the router closes.
func (r *Router) rounds(t *table, every time.Duration, round func()) {
	ticker := time.NewTicker(min(watchEvery, every))
	defer ticker.Stop()
	var (
		last  time.Time
		pause time.Duration
		told  []string
	)
	for {
		since, now := time.Since(last), r.reasonsToAnnounce(t)
		news := slices.ContainsFunc(now, func(item string) bool { return !slices.Contains(told, item) })
		if since >= every || news && since >= pause {
			pause = min(max(2*pause, watchEvery), maxRoundPause)
			if since > 2*maxRoundPause || len(told) == 0 {
				pause = 0
			}
			last, told = time.Now(), now
			round()
		}
		select {
		case <-ticker.C:
		case <-r.ctx.Done():
			return
		}
	}
}

// reasonsToAnnounce lists the things that call for a new round when one appears.
//
// In a small table every peer keeps every record, in memory, so each new
// connection may be to one that has none. In a large one records outlive any one
// peer. A record also holds this node's addresses.
func (r *Router) reasonsToAnnounce(t *table) (items []string) {
	peers := t.RoutingTable().ListPeers()
	switch {
	case len(peers) == 0:
		return nil
	case len(peers) > amino.DefaultBucketSize:
		items = []string{"many peers"}
	default:
		for _, id := range peers {
			if conns := r.host.Network().ConnsToPeer(id); len(conns) > 0 {
				items = append(items, conns[0].ID())
			}
		}
	}
	for _, a := range t.FilteredAddrs() {
		items = append(items, a.String())
	}
	return items
}
