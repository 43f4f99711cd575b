// Package fetch starts sessions for a node's calls. It gives each a store job that keeps
// its blocks from GC, reports its progress, and words its errors.
package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

// Fetch is a session, with the ref that it is for.
type Fetch struct {
	*session.Session
	Ref address.Ref
	// Job keeps from GC what the fetch writes, and all that is beneath its root.
	Job     *blockstore.Job
	Urgency scheduler.Urgency
	// Started is when the call began, which is before its ref was resolved.
	Started time.Time
	// AwaitsOutput is set while another download has the place that this one writes to.
	AwaitsOutput atomic.Bool

	verb string
	// capped says why a dial is waiting for a way around a relay, or returns "".
	capped func() string
	// release frees what was taken to start the fetch.
	release func()
}

// Root fetches the entry that the ref names.
func (f *Fetch) Root() (session.Entry, error) { return f.Resolve(f.Ref.Root, f.Ref.Path) }

// Target returns the CID that the ref names. Unlike Root, it accepts a ref that is a bare
// CID of any codec.
func (f *Fetch) Target() (cid.Cid, error) {
	if len(f.Ref.Path) == 0 {
		return f.Ref.Root, nil
	}
	entry, err := f.Root()
	return entry.CID, err
}

// Finish ends the fetch with the outcome of its work. It returns that outcome as the
// caller is to report it.
func (f *Fetch) Finish(err error) error {
	f.End(err)
	f.release()
	return f.Explain(err)
}

// FinishWithSession is for a fetch that outlives the call that started it. It returns the
// function that finishes the fetch, once. That also runs by itself when the session
// stops, because a fetch that nobody closes must not keep the node from closing.
func (f *Fetch) FinishWithSession() (finish func() error) {
	finish = sync.OnceValue(func() error { return f.Finish(context.Cause(f.Context())) })
	context.AfterFunc(f.Context(), func() { _ = finish() })
	return finish
}

// Explain adds to err what was being done, and what to do if no peer had a block.
func (f *Fetch) Explain(err error) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, session.ErrUnavailable) {
		return fmt.Errorf("%s %s: %w", f.verb, f.Ref, err)
	}
	if why := f.capped(); why != "" {
		return fmt.Errorf("%s %s: %w; it was still %s", f.verb, f.Ref, err, why)
	}
	return fmt.Errorf("%s %s: %w; name a source that has it with --from", f.verb, f.Ref, err)
}

// ExplainRead is Explain for the error of a read, which leaves io.EOF as it is.
func (f *Fetch) ExplainRead(err error) error {
	if errors.Is(err, io.EOF) {
		return io.EOF
	}
	return f.Explain(err)
}

// Reader returns the bytes of spans, one after another.
func (f *Fetch) Reader(spans []session.Span) io.ReadCloser { return reader{f.Stream(spans), f} }

type reader struct {
	io.ReadCloser
	fetch *Fetch
}

func (r reader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	return n, r.fetch.ExplainRead(err)
}
