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

// Catalogue is what a node has to announce.
type Catalogue interface {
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
type Announcer struct{ heralds []*herald }

// herald announces in one table, so that a slow one does not hold up the other.
type herald struct {
	r         *Router
	table     *table
	catalogue Catalogue

	mu sync.Mutex
	// Roots go before any entry.
	roots, entries []cid.Cid
	queued         map[cid.Cid]bool // true for a root
	workers        int
}

// Announce starts announcing, until the router is closed. The router must have started.
func (r *Router) Announce(c Catalogue, every time.Duration) *Announcer {
	a := new(Announcer)
	for _, t := range r.tables {
		h := &herald{r: r, table: t, catalogue: c, queued: make(map[cid.Cid]bool)}
		a.heralds = append(a.heralds, h)
		r.spawn(func() { r.rounds(t, every, func() { h.add(&h.roots, c.Roots(r.ctx)) }) })
	}
	return a
}

// Add announces a new root and its entries. It does not block.
func (a *Announcer) Add(root cid.Cid) {
	for _, h := range a.heralds {
		h.add(&h.roots, []cid.Cid{root})
	}
}

// Pending returns how many CIDs wait for the slower of the tables.
func (a *Announcer) Pending() (most int) {
	for _, h := range a.heralds {
		h.mu.Lock()
		most = max(most, len(h.roots)+len(h.entries)+h.workers)
		h.mu.Unlock()
	}
	return most
}

func (h *herald) add(queue *[]cid.Cid, cids []cid.Cid) {
	h.mu.Lock()
	defer h.mu.Unlock()
	for _, c := range cids {
		// A root may be waiting as another's entry, far back.
		if isRoot, waits := h.queued[c]; !waits || !isRoot && queue == &h.roots {
			h.queued[c], *queue = queue == &h.roots, append(*queue, c)
		}
	}
	for range min(announceWorkers-h.workers, len(cids)) {
		h.workers++
		h.r.spawn(h.work)
	}
}

func (h *herald) next() (c cid.Cid, isRoot, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	queue := &h.entries
	if isRoot = len(h.roots) > 0; isRoot {
		queue = &h.roots
	}
	if len(*queue) == 0 || h.r.ctx.Err() != nil {
		h.workers--
		return cid.Undef, false, false
	}
	c, *queue = (*queue)[0], (*queue)[1:]
	delete(h.queued, c)
	return c, isRoot, true
}

func (h *herald) work() {
	for c, isRoot, ok := h.next(); ok; c, isRoot, ok = h.next() {
		if isRoot {
			h.add(&h.entries, h.catalogue.Entries(h.r.ctx, c))
		}
		// Without peers this still leaves the record here, for whoever asks. The
		// first peer brings a new round.
		ctx, cancel := context.WithTimeout(h.r.ctx, announceTimeout)
		if err := h.table.Provide(ctx, c, h.table.RoutingTable().Size() > 0); err != nil {
			h.r.cfg.Log.Debug("could not announce", "cid", c, "dht", h.table.protocol, "err", err)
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
		since, now := time.Since(last), r.audience(t)
		news := slices.ContainsFunc(now, func(item string) bool { return !slices.Contains(told, item) })
		if since >= every || news && since >= pause {
			if pause = min(max(2*pause, watchEvery), maxRoundPause); since > 2*maxRoundPause || len(told) == 0 {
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

// audience lists the things that call for a new round when one appears.
//
// In a small table every peer keeps every record, in memory, so each new
// connection may be to one that has none. In a large one records outlive any one
// peer. A record also holds this node's addresses.
func (r *Router) audience(t *table) (items []string) {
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
