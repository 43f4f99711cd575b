package session

import (
	"context"
	"errors"
	"hash/maphash"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/throttle"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
)

// ErrClosed is what a session ends with when its exchange is closed.
var ErrClosed = errors.New("the node is shutting down")

const (
	// busyTick is the resolution of every timeout, retry and race.
	busyTick = 50 * time.Millisecond
	// steadyTick is used while a single peer is delivering, so that there is nothing to
	// race or retry. On a machine with many nodes, waking up costs more than a tick's
	// work.
	steadyTick = 250 * time.Millisecond
	idleTick   = time.Second
	// A tick this late means that the process was suspended. No peer is blamed for its
	// silence in that time.
	suspended = 3 * time.Second

	defaultRequestTimeout = 5 * time.Second
)

// Config sets up an Exchange.
//
// Deprecated: Use node.Config. Config keeps working.
type Config struct {
	// Dial opens a link to a peer on the best wire that it speaks.
	Dial func(context.Context, peer.AddrInfo) (wire.Link, error)
	// Peers is the table of scores, breakers and bans.
	Peers *peerscore.Table
	// Provider introduces the other fetchers of a root.
	Provider *provider.Provider

	// Neighbours returns peers worth asking whether they have a block, best
	// first. Nil means none.
	Neighbours func() []peer.AddrInfo
	// Find searches for providers of c until it runs out or ctx ends. Nil means
	// that there is no routing.
	Find func(ctx context.Context, c cid.Cid, found func(peer.AddrInfo))
	// Introduced returns the addresses that may be dialed of those that one peer
	// gave for another. Nil allows all.
	Introduced func(by peer.ID, other peer.AddrInfo) peer.AddrInfo
	// Banned is called, in a goroutine of its own, when a peer has been banned.
	Banned func(peer.ID)

	// Strategy chooses among the peers that have room for a want.
	Strategy peerscore.Strategy
	// RequestTimeout is how long a peer with wants may stay silent. 0 means 5 s.
	RequestTimeout time.Duration
	// DownloadLimit caps the bytes a second from all peers. 0 is no limit.
	DownloadLimit int64
	// ExcuseStraysUntil is a time before which a Bitswap block that nobody asked
	// for is not taken for a corrupt one. After a crash, peers may still be
	// answering the wants of the process that died.
	ExcuseStraysUntil time.Time
}

// Exchange fetches blocks for all of a node's sessions.
//
// Deprecated: Use node.Node, which runs an exchange. Exchange keeps working.
type Exchange struct {
	cfg      Config
	ctx      context.Context
	cancel   context.CancelCauseFunc
	running  sync.WaitGroup
	commands chan func()
	inbox    *inbox
	lookups  chan lookup
	download *throttle.Limit
	seed     maphash.Seed
	// traffic maps each remote's ID to an *atomic.Int64 of the bytes read from it.
	traffic sync.Map

	// The rest belongs to the loop.
	now      time.Time
	lastTick time.Time
	turn     uint64           // counts the wants sent, so that peers and sessions can take turns
	wants    map[string]*want // by multihash
	rechecks recheckHeap
	remotes  []*remote
	byID     map[peer.ID]*remote
	inFlight int // bytes, across all remotes
	sessions []*Session
	ended    []*Session
	lastID   uint64
	watchers map[chan Event]struct{}
	tally    tally

	lookupQueue scheduler.Queue[*want] // wants yet to be looked for on this node
	looking     []*want                // those that workers have taken, in that order
	lookupOrder uint64                 // how many they have taken so far
}

// NewExchange starts an exchange.
//
// Deprecated: Use node.New. NewExchange keeps working.
func NewExchange(cfg Config) *Exchange {
	if cfg.RequestTimeout == 0 {
		cfg.RequestTimeout = defaultRequestTimeout
	}
	// More workers than cores, because they also wait for the disk.
	workers := min(runtime.GOMAXPROCS(0)+1, 16)
	x := &Exchange{
		cfg:      cfg,
		commands: make(chan func(), 256),
		lookups:  make(chan lookup),
		download: throttle.New(cfg.DownloadLimit),
		seed:     maphash.MakeSeed(),
		wants:    make(map[string]*want),
		byID:     make(map[peer.ID]*remote),
		watchers: make(map[chan Event]struct{}),
	}
	x.ctx, x.cancel = context.WithCancelCause(context.Background())
	x.inbox = newInbox(x.ctx, workers/2)
	x.running.Go(x.loop)
	for range workers {
		x.running.Go(func() { work(x.ctx, x.inbox.batches, x.receive) })
		x.running.Go(func() { work(x.ctx, x.lookups, x.runLookup) })
	}
	return x
}

// Close ends every session with ErrClosed, closes every link and waits for the
// exchange's goroutines.
func (x *Exchange) Close() {
	x.cancel(ErrClosed)
	x.running.Wait()
}

// work does jobs until ctx ends.
func work[T any](ctx context.Context, jobs <-chan T, do func(T)) {
	for {
		select {
		case job := <-jobs:
			do(job)
		case <-ctx.Done():
			return
		}
	}
}

// post runs f on the loop, later. It reports false if the exchange has closed.
func (x *Exchange) post(f func()) bool {
	select {
	case x.commands <- f:
		return true
	case <-x.ctx.Done():
		return false
	}
}

// call runs f on the loop and waits for it. It reports false if the exchange has
// closed, in which case f may still be running, or may never run.
func (x *Exchange) call(f func()) bool {
	return query(x, func() bool {
		f()
		return true
	})
}

// query runs f on the loop and returns its result, or the zero value if the
// exchange has closed.
func query[T any](x *Exchange, f func() T) (result T) {
	answer := make(chan T, 1)
	if x.post(func() { answer <- f() }) {
		select {
		case result = <-answer:
		case <-x.ctx.Done():
		}
	}
	return result
}

func (x *Exchange) loop() {
	x.lastTick = time.Now()
	period := idleTick
	ticker := time.NewTicker(period)
	defer ticker.Stop()
	for {
		var lookups chan<- lookup
		next, ok := x.nextLookup()
		if ok {
			lookups = x.lookups
		}
		select {
		case f := <-x.commands:
			x.now = time.Now()
			f()
			// Run all that is waiting before dispatching, so that one message carries
			// many wants.
			for range len(x.commands) {
				command := <-x.commands
				command()
			}
		case lookups <- next:
			x.lookupTaken(next.want)
			continue
		case <-ticker.C:
			x.now = time.Now()
			x.tick()
		case <-x.ctx.Done():
			for _, r := range x.remotes {
				if r.link != nil {
					r.link.Close()
				}
			}
			return
		}
		x.dispatch()

		// Resetting the ticker delays the next tick, so the period grows only just after
		// one.
		if wanted := x.tickPeriod(); wanted < period || wanted > period && x.lastTick.Equal(x.now) {
			period = wanted
			ticker.Reset(period)
		}
	}
}

func (x *Exchange) tickPeriod() time.Duration {
	switch {
	case len(x.sessions) == 0:
		return idleTick
	case x.steady():
		return steadyTick
	}
	return busyTick
}

// steady reports whether the only peer is delivering, and no want or first search is
// waiting for its time.
func (x *Exchange) steady() bool {
	if len(x.remotes) != 1 || len(x.rechecks) > 0 || x.inFlight <= 0 {
		return false
	}
	yetToSearch := func(s *Session) bool { return s.search.rounds == 0 }
	return x.now.Sub(x.remotes[0].deliveredAt) < stalledAfter && !slices.ContainsFunc(x.sessions, yetToSearch)
}

// tick does all that depends on time: retries, timeouts, searches and races.
func (x *Exchange) tick() {
	// Timeouts do not count time for which this node is to blame: it was suspended, or
	// its workers are behind and leave the streams unread.
	excused := x.now.Sub(x.lastTick) > suspended || x.inbox.behind()
	x.lastTick = x.now
	x.runRechecks()
	x.checkRemotes(excused)
	for _, s := range x.sessions {
		x.checkSession(s, excused)
	}
	for _, r := range x.remotes {
		x.race(r)
	}
}

func (x *Exchange) nextTurn() uint64 {
	x.turn++
	return x.turn
}
