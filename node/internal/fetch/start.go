package fetch

import (
	"context"
	"slices"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/calls"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/peering"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

// Fetcher starts the fetches of one node.
type Fetcher struct {
	Calls *calls.Group
	Store *blockstore.Store
	Net   *peering.Network
}

// Options is node.FetchOptions, with what the call is.
type Options struct {
	// Verb names the call in errors and in lists of sessions.
	Verb string
	// Seeds says that the call keeps what it fetches, and so can trade with other fetchers.
	Seeds bool

	From              []string
	Timeout, Deadline time.Duration
	Priority          *int32
	HeldOnly          bool
	Progress          func(Progress)
}

// Request is a fetch whose options have been checked. Its clock and its deadline are
// running, so they cover the time that a name takes to resolve.
type Request struct {
	fetcher *Fetcher
	options Options
	peers   []peer.AddrInfo
	urgency scheduler.Urgency
	started time.Time
}

// Prepare checks o.
func (x *Fetcher) Prepare(o Options) (*Request, error) {
	r := &Request{fetcher: x, options: o, started: time.Now()}
	r.urgency.Priority = scheduler.Normal
	if o.Priority != nil {
		r.urgency.Priority = *o.Priority
	}
	if o.Deadline > 0 {
		r.urgency.Deadline = r.started.Add(o.Deadline)
	}
	peers, err := address.Peers(o.From)
	switch {
	case err != nil:
		return nil, failure.Invalid("%v", err)
	case len(peers) > session.MaxPeers:
		return nil, failure.Invalid("%d peers are named; the limit is %d", len(peers), session.MaxPeers)
	case o.Timeout < 0 || o.Deadline < 0:
		return nil, failure.Invalid("a timeout or a deadline is negative")
	}
	// The line that this node's own share printed may be pasted here too.
	host := x.Net.Host
	r.peers = slices.DeleteFunc(peers, func(p peer.AddrInfo) bool { return p.ID == host.ID() })
	for _, p := range r.peers {
		if !host.Allows(p.ID) {
			return nil, failure.Invalid("%s is %v", wire.Name(p.ID), peering.ErrNotAllowed)
		}
	}
	return r, nil
}

// Start starts to fetch ref. The caller must Finish the fetch.
func (r *Request) Start(ctx context.Context, ref address.Ref) (*Fetch, error) {
	x, o := r.fetcher, r.options
	ctx, leave, err := x.Calls.Enter(ctx)
	if err != nil {
		return nil, err
	}
	f := &Fetch{Ref: ref, Job: x.Store.Begin(), Urgency: r.urgency, Started: r.started, verb: o.Verb, capped: x.Net.Host.Capped}
	f.Job.Keep(ref.Root)
	f.Session = x.Net.Exchange.Start(ctx, session.Options{
		Label:   o.Verb + " " + ref.String(),
		Root:    ref.Root,
		Store:   jobStore{f.Job, x.Store},
		Peers:   r.peers,
		Urgency: r.urgency,
		Timeout: o.Timeout,
		Patient: x.Net.Public(),
		Seeds:   o.Seeds,
		Offline: o.HeldOnly,
	})
	stopReports := Report(o.Progress, f.progress)
	f.release = func() {
		stopReports()
		f.Job.End()
		leave()
	}
	return f, nil
}

// Start is Prepare and then Request.Start, for a ref that needs no resolving.
func (x *Fetcher) Start(ctx context.Context, ref address.Ref, o Options) (*Fetch, error) {
	request, err := x.Prepare(o)
	if err != nil {
		return nil, err
	}
	return request.Start(ctx, ref)
}

// Held returns a fetch that reads only what the node holds, within the caller's job. The
// caller must End it.
func (x *Fetcher) Held(ctx context.Context, ref address.Ref, job *blockstore.Job) *Fetch {
	return x.held(ctx, ref, job, jobStore{job, x.Store})
}

// HeldAsIs is Held, except that it drops no reference to a file that is gone. So a file
// that is put back afterwards serves as before.
func (x *Fetcher) HeldAsIs(ctx context.Context, ref address.Ref, job *blockstore.Job) *Fetch {
	return x.held(ctx, ref, job, verifyingStore{jobStore{job, x.Store}})
}

func (x *Fetcher) held(ctx context.Context, ref address.Ref, job *blockstore.Job, store session.Store) *Fetch {
	job.Keep(ref.Root)
	s := x.Net.Exchange.Start(ctx, session.Options{Root: ref.Root, Store: store, Offline: true})
	return &Fetch{Session: s, Ref: ref, Job: job}
}

// HeldTarget is Target, from what the node holds.
func (x *Fetcher) HeldTarget(ctx context.Context, ref address.Ref) (cid.Cid, error) {
	job := x.Store.Begin()
	defer job.End()
	f := x.Held(ctx, ref, job)
	c, err := f.Target()
	f.End(err)
	return c, err
}

// jobStore is a session.Store that works within a job.
type jobStore struct {
	*blockstore.Job
	store *blockstore.Store
}

func (s jobStore) Lacks(c cid.Cid) bool        { return s.store.Lacks(c) }
func (s jobStore) Has(c cid.Cid) (bool, error) { return s.store.Has(context.Background(), c) }

// verifyingStore reads with Job.Verify, which keeps references that it cannot follow.
type verifyingStore struct{ jobStore }

func (s verifyingStore) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	block, _, err := s.Verify(c, alloc)
	return block, err
}
