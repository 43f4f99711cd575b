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
type Session struct {
	x       *Exchange
	id      uint64
	opts    Options
	store   Store
	ctx     context.Context
	cancel  context.CancelCauseFunc
	gate    sync.RWMutex
	ending  sync.Once
	recent  recent
	skipped atomic.Bool
	// Progress through the content, which only the caller can count.
	done, total atomic.Int64
	tensors     atomic.Pointer[[]*tensorProgress]

	// The rest belongs to the loop.
	state     State
	failure   string
	stats     Stats
	sources   []*Source
	blockTime time.Duration // the sum over stats.BlocksReceived
	members   []*member
	wants     map[*want]*interest
	backlog   int // how many of wants are pending
	ordered   uint64
	lookOrder uint64
	swarm     swarm
	search    search

	progressed, arriving, refusedAt, failedAt, reported time.Time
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
		ask(x, func() bool { x.start(s); return true })
	}
	return s
}

func (x *Exchange) start(s *Session) {
	x.lastID++
	s.id, s.stats.Started, s.progressed = x.lastID, x.now, x.now
	x.sessions = append(x.sessions, s)
	x.emit(Event{Kind: Started, Session: s.id, CID: s.opts.Root})
	if len(s.opts.Peers) > 0 {
		s.search.next = x.now.Add(searchDelay)
	}
	var fellows []peer.ID
	if s.opts.Seeds {
		fellows = x.joinSwarm(s)
	}
	for _, info := range s.opts.Peers {
		x.enlist(s, info, true, false)
	}
	for _, id := range fellows {
		x.meet(s, id)
	}
}

// End ends the session as completed if err is nil, and otherwise as cancelled or
// failed. Its wants are cancelled, and once End returns no handler runs. It
// returns the session's last state, and may be called again.
func (s *Session) End(err error) Info {
	s.ending.Do(func() {
		s.cancel(errors.Join(err, context.Canceled))
		s.gate.Lock()
		defer s.gate.Unlock()
		s.recent.clear()
		if !s.opts.Offline {
			ask(s.x, func() bool { s.x.end(s, err); return true })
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
		s.state, kind = Cancelled, SessionCancelled
	default:
		s.state, s.failure, kind = Failed, err.Error(), SessionFailed
	}
	s.stats.Ended = x.now
	x.tally.count(s)
	for w, in := range s.wants {
		x.release(w, in)
	}
	x.dropProbes(s)
	x.leaveSwarm(s)
	for len(s.members) > 0 {
		x.dismiss(s.members[0])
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

func (x *Exchange) control(id uint64, change func(*Session)) error {
	if !ask(x, func() bool {
		i := slices.IndexFunc(x.sessions, func(s *Session) bool { return s.id == id })
		if i >= 0 {
			change(x.sessions[i])
		}
		return i >= 0
	}) {
		return fmt.Errorf("no session %d is running", id)
	}
	return nil
}

// received counts a block from a peer.
func (s *Session) received(r *remote, b wire.Block, a *asked) {
	s.stats.BlocksReceived++
	s.stats.BytesReceived += int64(b.Size)
	s.stats.WireBytes += int64(b.WireSize)
	if a != nil {
		s.blockTime += s.x.now.Sub(a.at)
	}
	i := slices.IndexFunc(s.sources, func(source *Source) bool { return source.id == r.id })
	if i < 0 {
		i, s.sources = len(s.sources), append(s.sources, &Source{id: r.id, ID: wire.Name(r.id)})
	}
	source := s.sources[i]
	source.Bytes += int64(b.Size)
	source.Throttled = r.throttled
	if r.link != nil {
		source.Protocol = r.link.Protocol()
	}
}
