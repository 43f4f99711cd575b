package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

// ErrCancelled is what a session ends with when Exchange.Cancel ends it.
var ErrCancelled = errors.New("the session was cancelled")

const (
	defaultTimeout = 30 * time.Second
	// keptEnded is how many ended sessions Exchange.Sessions still lists.
	keptEnded = 16
)

// Store holds a session's blocks. It must be safe for concurrent use.
//
// Deprecated: Use package node, which has its own store. Store keeps working.
type Store interface {
	// Has reports whether Read is likely to find a block.
	Has(c cid.Cid) (bool, error)
	// Lacks reports, without waiting, that Read is not worth trying. False says nothing.
	Lacks(c cid.Cid) bool
	// Read returns a block in a buffer from alloc.
	Read(c cid.Cid, alloc func(int) []byte) ([]byte, error)
	// Write keeps a copy of a block, which Read sees at once.
	Write(c cid.Cid, block []byte) error
}

// Options sets up a Session.
//
// Deprecated: Use the options of node.Node's Get, Pin and other fetches. Options keeps
// working.
type Options struct {
	// Label says what the session is for, in lists.
	Label string
	// Root is the CID by which peers and providers are looked for.
	Root  cid.Cid
	Store Store
	// Peers are asked from the start. At most MaxPeers are.
	Peers []peer.AddrInfo
	// Urgency applies to everything that has none of its own.
	Urgency scheduler.Urgency
	// Timeout is how long the session may wait without progress. 0 means 30 s.
	Timeout time.Duration
	// Patient makes it wait out the timeout even when it knows of no peer, as is
	// right on a network where one may yet turn up.
	Patient bool
	// Seeds says that what is fetched can be served, so that the session can
	// trade with others on its root.
	Seeds bool
	// Offline uses the store alone. A missing block then fails the call that
	// needs it, not the session.
	Offline bool
}

// Session is one fetch. Its methods are safe for concurrent use. The first error
// ends it, and every call then returns that error.
//
// Deprecated: Use package node, whose every fetch is a session. Session keeps working.
type Session struct {
	x      *Exchange
	id     uint64
	opts   Options
	store  Store
	ctx    context.Context
	cancel context.CancelCauseFunc
	// handlers is read-locked while a handler runs, so that End can wait for them all.
	handlers sync.RWMutex
	endOnce  sync.Once

	// The reader writes these, from any goroutine.
	recent  recentBlocks
	skipped atomic.Bool // see SkippedBlocks
	// Progress through the content, which only the caller can count.
	done, total atomic.Int64
	tensors     atomic.Pointer[[]*tensorProgress]

	// The rest belongs to the loop.
	state       State
	failure     string
	stats       Stats
	sources     []*Source
	blockTime   time.Duration // the sum over stats.BlocksReceived
	members     []*member
	wants       map[*want]*interest
	backlog     int    // how many of wants are pending
	lastOrder   uint64 // the order given to the newest want
	lookupOrder uint64 // the same, in the queue of lookups
	swarm       swarm
	search      search

	progressAt time.Time // when a block last came, or the timeout was last restarted
	partialAt  time.Time // when part of a block last came from a member
	refusedAt  time.Time // when a member last said that it lacks a block
	failedAt   time.Time // when a peer last failed with one of the wants
	reportedAt time.Time // when the last Progress event went out
}

// Start begins a session. The caller must End it. It also ends when ctx does.
func (x *Exchange) Start(ctx context.Context, opts Options) *Session {
	if opts.Timeout == 0 {
		opts.Timeout = defaultTimeout
	}
	s := &Session{x: x, opts: opts, store: opts.Store, state: Active, wants: make(map[*want]*interest)}
	s.ctx, s.cancel = context.WithCancelCause(ctx)
	stop := context.AfterFunc(x.ctx, func() { s.cancel(ErrClosed) })
	context.AfterFunc(s.ctx, func() { stop() })
	if !opts.Offline {
		x.call(func() { x.start(s) })
	}
	return s
}

func (x *Exchange) start(s *Session) {
	x.lastID++
	s.id = x.lastID
	s.stats.Started = x.now
	s.progressAt = x.now
	x.sessions = append(x.sessions, s)
	x.emit(Event{Kind: Started, Session: s.id, CID: s.opts.Root})
	if len(s.opts.Peers) > 0 {
		s.search.next = x.now.Add(searchDelay)
	}
	var leechers []peer.ID
	if s.opts.Seeds {
		leechers = x.joinSwarm(s)
	}
	for _, info := range s.opts.Peers {
		x.addMember(s, info, namedByUser)
	}
	for _, id := range leechers {
		x.addLeecher(s, id)
	}
}

// End ends the session as completed if err is nil, and otherwise as cancelled or
// failed. Its wants are cancelled, and once End returns no handler runs. It
// returns the session's last state, and may be called again.
func (s *Session) End(err error) Info {
	s.endOnce.Do(func() {
		s.cancel(errors.Join(err, context.Canceled))
		s.handlers.Lock()
		defer s.handlers.Unlock()
		s.recent.clear()
		if !s.opts.Offline {
			s.x.call(func() { s.x.end(s, err) })
		}
	})
	return s.Info()
}

func (x *Exchange) end(s *Session, err error) {
	kind := SessionCompleted
	switch {
	case err == nil:
		s.state = Completed
	case errors.Is(err, context.Canceled), errors.Is(err, ErrCancelled):
		s.state = Cancelled
		kind = SessionCancelled
	default:
		s.state = Failed
		s.failure = err.Error()
		kind = SessionFailed
	}
	s.stats.Ended = x.now
	x.tally.count(s)
	for w, in := range s.wants {
		x.release(w, in)
	}
	x.dropProbes(s)
	x.leaveSwarm(s)
	for len(s.members) > 0 {
		x.removeMember(s.members[0])
	}
	s.wants = nil
	x.sessions = slices.DeleteFunc(x.sessions, func(other *Session) bool { return other == s })
	x.ended = append(x.ended[max(len(x.ended)-keptEnded+1, 0):], s)
	x.emitStats(kind, s)
}

// Stop makes every call on the session fail with err. The caller must still End it.
func (s *Session) Stop(err error) { s.cancel(err) }

// ID returns the session's number, which is unique on its exchange.
func (s *Session) ID() uint64 { return s.id }

// Context returns a context that ends with the session. Its cause says why.
func (s *Session) Context() context.Context { return s.ctx }

// Expect sets how many bytes of content the session is to fetch.
func (s *Session) Expect(total int64) { s.total.Store(total) }

// Advance counts bytes of content as done.
func (s *Session) Advance(n int64) { s.done.Add(n) }

// Pause stops a session from sending wants. Those in flight still arrive.
func (x *Exchange) Pause(id uint64) error {
	return x.control(id, func(s *Session) { s.state = Paused })
}

// Resume undoes Pause.
func (x *Exchange) Resume(id uint64) error {
	return x.control(id, func(s *Session) { s.state = Active })
}

// Cancel ends a session with ErrCancelled.
func (x *Exchange) Cancel(id uint64) error {
	return x.control(id, func(s *Session) { s.cancel(ErrCancelled) })
}

// control applies a change to a running session, on the loop.
func (x *Exchange) control(id uint64, change func(*Session)) error {
	found := false
	ran := x.call(func() {
		i := slices.IndexFunc(x.sessions, func(s *Session) bool { return s.id == id })
		if i >= 0 {
			found = true
			change(x.sessions[i])
		}
	})
	if !ran || !found {
		return fmt.Errorf("no session %d is running", id)
	}
	return nil
}

// countReceived counts a block from a peer. a is nil if the peer had no want in flight
// for it.
func (s *Session) countReceived(r *remote, b wire.Block, a *sentWant) {
	s.stats.BlocksReceived++
	s.stats.BytesReceived += int64(b.Size)
	s.stats.WireBytes += int64(b.WireSize)
	if a != nil {
		s.blockTime += s.x.now.Sub(a.at)
	}
	i := slices.IndexFunc(s.sources, func(source *Source) bool { return source.id == r.id })
	if i < 0 {
		i = len(s.sources)
		s.sources = append(s.sources, &Source{id: r.id, ID: wire.Name(r.id)})
	}
	source := s.sources[i]
	source.Bytes += int64(b.Size)
	source.Throttled = r.throttled
	if r.link != nil {
		source.Protocol = r.link.Protocol()
	}
}
