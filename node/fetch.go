package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

// Progress is reported at a tenth of the time so far, within these bounds. A short call
// moves smoothly, and a long one is not woken for steps too small to see.
const (
	minProgressGap = 100 * time.Millisecond
	maxProgressGap = time.Second
)

// FetchOptions applies to every call that may fetch blocks.
type FetchOptions struct {
	// From holds the addresses of peers and gateways to fetch from, beside any that
	// the node finds.
	From []string `json:"from,omitempty"`
	// Timeout is how long to wait without progress. 0 means 30 s.
	Timeout time.Duration `json:"timeout_ns,omitempty"`
	// Deadline is how soon the content is needed. The fetch overtakes others as
	// that time nears, and goes on if it passes. 0 means none.
	Deadline time.Duration `json:"deadline_ns,omitempty"`
	// Priority is in the bands of package scheduler. Nil means scheduler.Normal.
	Priority *int32 `json:"priority,omitempty"`
	// HeldOnly asks no peer: what the node lacks is ErrUnavailable at once.
	HeldOnly bool `json:"held_only,omitempty"`
	// Progress, if not nil, is called one call at a time: ten times a second at first,
	// and once a second by the tenth.
	Progress func(Progress) `json:"-"`
}

// Progress is how far a call has got.
type Progress struct {
	// Done and Total are in bytes. Total is 0 until known, and may be an estimate.
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
	// Peers is how many peers the fetch is connected to.
	Peers int `json:"peers"`
	// Note, if not empty, says what is holding the call up.
	Note string `json:"note,omitempty"`
}

// fetch is a session with all that a call needs around it.
type fetch struct {
	*session.Session
	ref     address.Ref
	job     *blockstore.Job
	urgency scheduler.Urgency
	verb    string
	started time.Time
	// capped says why a dial is waiting for a way around a relay, if one is.
	capped func() string
	// stop undoes begin.
	stop func()
}

// jobStore lets a session work in a job.
type jobStore struct {
	*blockstore.Job
	store *blockstore.Store
}

func (s jobStore) Lacks(c cid.Cid) bool        { return s.store.Lacks(c) }
func (s jobStore) Has(c cid.Cid) (bool, error) { return s.store.Has(context.Background(), c) }

// keeps says what a fetch does with its blocks.
type keeps bool

const (
	keepsBlocks  keeps = true
	keepsNothing keeps = false
)

// begin starts a fetch. The caller must end it.
func (n *Node) begin(ctx context.Context, verb, text string, o FetchOptions, seeds keeps) (*fetch, error) {
	f := &fetch{verb: verb, started: time.Now(), urgency: urgency(scheduler.Urgency{Priority: scheduler.Normal}, o.Priority, o.Deadline)}
	from, err := address.Peers(o.From)
	switch {
	case err != nil:
		return nil, invalid("%v", err)
	case len(from) > session.MaxPeers:
		return nil, invalid("%d peers are named; the limit is %d", len(from), session.MaxPeers)
	case o.Timeout < 0 || o.Deadline < 0:
		return nil, invalid("a timeout or a deadline is negative")
	}
	for _, p := range from {
		if p.ID != n.host.ID() && !n.host.Allows(p.ID) {
			return nil, invalid("%s is %v", wire.Name(p.ID), errNotAllowed)
		}
	}
	if f.ref, err = n.resolveRef(ctx, text, o); err != nil {
		return nil, err
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return nil, err
	}
	f.job, f.capped = n.store.Begin(), n.host.Capped
	f.Session = n.exchange.Start(ctx, session.Options{
		Label: verb + " " + f.ref.String(),
		Root:  f.ref.Root,
		Store: jobStore{f.job, n.store},
		// The line that this node's own share printed may be pasted here too.
		Peers:   slices.DeleteFunc(from, func(p peer.AddrInfo) bool { return p.ID == n.host.ID() }),
		Urgency: f.urgency,
		Timeout: o.Timeout,
		Patient: n.public(),
		Seeds:   bool(seeds),
		Offline: o.HeldOnly,
	})
	quiet := report(o.Progress, f.progress)
	f.stop = func() { quiet(); f.job.End(); leave() }
	return f, nil
}

// urgency returns u with whichever of a priority and a deadline are given.
func urgency(u scheduler.Urgency, priority *int32, deadline time.Duration) scheduler.Urgency {
	if priority != nil {
		u.Priority = *priority
	}
	if deadline > 0 {
		u.Deadline = time.Now().Add(deadline)
	}
	return u
}

func (f *fetch) resolve() (session.Entry, error) { return f.Resolve(f.ref.Root, f.ref.Path) }

func (f *fetch) progress() Progress {
	info := f.Info()
	p := Progress{Done: info.Done, Total: max(info.Total, 0), Peers: info.Connected}
	if p.Total > 0 {
		p.Total = max(p.Total, p.Done)
	}
	if p.Peers == 0 {
		p.Note = f.capped()
	}
	for _, source := range info.Sources {
		if source.Throttled > 0 {
			p.Note = fmt.Sprintf("%s limits strangers to %s/s; its operator can name this node with --peer",
				source.ID, humanize.Bytes(uint64(source.Throttled)))
		}
	}
	if info.State == session.Paused {
		p.Note = fmt.Sprintf("paused; `tswap sessions resume %d` goes on", info.ID)
	}
	return p
}

// end ends the fetch with the outcome of its work. It returns that outcome as
// the caller is to report it.
func (f *fetch) end(err error) error {
	f.End(err)
	f.stop()
	return f.explain(err)
}

func (f *fetch) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, ErrUnavailable) && f.capped != nil && f.capped() != "":
		return fmt.Errorf("%s %s: %w; it was still %s", f.verb, f.ref, err, f.capped())
	case errors.Is(err, ErrUnavailable):
		return fmt.Errorf("%s %s: %w; name a source that has it with --from", f.verb, f.ref, err)
	}
	return fmt.Errorf("%s %s: %w", f.verb, f.ref, err)
}

// report passes on progress at intervals. The function that it returns stops
// that, after one last report.
func report(to func(Progress), current func() Progress) (stop func()) {
	if to == nil {
		return func() {}
	}
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		began, timer := time.Now(), time.NewTimer(minProgressGap)
		defer timer.Stop()
		for {
			select {
			case <-timer.C:
				to(current())
				timer.Reset(min(max(time.Since(began)/10, minProgressGap), maxProgressGap))
			case <-done:
				to(current())
				return
			}
		}
	})
	return sync.OnceFunc(func() { close(done); wg.Wait() })
}

// offline returns a fetch that reads only what the node holds. The caller must
// End its session.
func (n *Node) offline(ctx context.Context, ref address.Ref, job *blockstore.Job) *fetch {
	return &fetch{ref: ref, job: job, Session: n.exchange.Start(ctx, session.Options{
		Root: ref.Root, Store: jobStore{job, n.store}, Offline: true,
	})}
}

// Transfer is what a fetch moved.
type Transfer struct {
	// CID is what the ref named: with a path, the entry at its end.
	CID string `json:"cid"`
	// Bytes is the size of what was asked for, wherever it came from.
	Bytes int64 `json:"bytes"`
	// WireBytes is what the blocks took on the wire, encoded and framed, and with
	// DuplicateBytes among them.
	WireBytes      int64 `json:"wire_bytes"`
	DuplicateBytes int64 `json:"duplicate_bytes"`
	// ReusedBytes is the size of the blocks that the node already had.
	ReusedBytes int64            `json:"reused_bytes"`
	Seconds     float64          `json:"seconds"`
	Peers       []session.Source `json:"peers"`
}

func (f *fetch) transfer(c cid.Cid) Transfer {
	info := f.Info()
	return Transfer{
		CID: c.String(), Bytes: info.Done, WireBytes: info.WireBytes, DuplicateBytes: info.DuplicateBytes,
		ReusedBytes: info.BytesReused, Seconds: time.Since(f.started).Seconds(), Peers: info.Sources,
	}
}
