package pipestream

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
)

// giveUpTimeout is how long Send waits for the server to confirm that a document is
// given up.
const giveUpTimeout = 2 * time.Second

// Part is an entity to send.
type Part struct {
	// Header's Length is needed only with Source. A nil Checksum is computed, which
	// reads a Source twice.
	Header
	// The payload is Data, or else Header.Length bytes of Source.
	Data   []byte
	Source io.ReaderAt
	// Parse is the PARSE stage: it sends exactly Header.Children children, each of
	// which may have a Parse of its own. An error gives the document up.
	Parse func(ctx context.Context, children *Scope) error
	// Resume goes on from an earlier stop, or from the beginning if the server no
	// longer stands there.
	Resume *Stop
	// Done, if not nil, is called once the part and all beneath it are finished
	// with, however that came about.
	Done func(Outcome)
}

func (p *Part) finish(o Outcome) {
	if p.Done != nil {
		p.Done(o)
	}
}

// Outcome is how an entity ended.
type Outcome struct {
	// ID is its ID, or 0 if it never had one.
	ID     uint32
	Status Status
	// Err says why Status is not Complete.
	Err error
	// Result is the server's Entity.Result.
	Result []byte
	// Stop is the claim check of an entity that is Deferred.
	Stop *Stop
	// Held is set if the server had the payload, and Resumed if it took Part.Resume.
	Held, Resumed bool
}

var errResolved = errors.New("the entity or its parent has been resolved")

// outgoing is an entity in flight.
type outgoing struct {
	Part
	depth  int
	policy Policy // that governs it
	// abort gives its document up.
	abort context.CancelCauseFunc

	space, below *space // its own, and its children's
	// ctx ends when it or anything above it is resolved or given up.
	ctx    context.Context
	cancel context.CancelCauseFunc
	// again has the server's latest request for another stream.
	again chan statusFrame
	// opened is closed when its children's scope is, and done after outcome is set.
	opened, done chan struct{}
	open         func()

	report  note // guarded by Client.mu
	outcome Outcome
}

func (o *outgoing) statusFrame(s Status) statusFrame {
	f := statusFrame{status: s, entity: o.ID, scope: o.Scope}
	if o.Scope != 0 {
		f.depth = uint8(o.depth)
	}
	return f
}

// onStatus acts on a status that the server has sent for o. The caller holds Client.mu.
func (o *outgoing) onStatus(f statusFrame) {
	switch {
	case f.status == Dehydrating:
		o.open()
	case f.status == Retrying || f.status == Yielded:
		o.report = note{}
		select {
		case o.again <- f:
		default:
		}
	case f.status.terminal():
		o.outcome = Outcome{ID: o.ID, Status: f.status, Result: o.report.data}
		if f.status != Complete {
			o.outcome.Err = cmp.Or[error](o.report.err(), &Error{InternalError, fmt.Sprintf("entity %d is %v", o.ID, f.status), true})
		}
		if f.extended {
			o.outcome.Stop = &Stop{Claim: f.claim, Expires: time.UnixMicro(f.expiry), Validation: o.report.validation}
		}
		o.space.resolve(o.ID, f.status)
		close(o.done)
		o.cancel(errResolved)
	}
}

// Send sends a document, and waits until the server has resolved it. The error is
// nil only if it is Complete.
//
// If ctx ends, the document is given up, and a Resumable one is Deferred.
func (c *Client) Send(ctx context.Context, doc Part) (outcome Outcome, err error) {
	defer func() { doc.finish(outcome) }()
	fail := func(err error) (Outcome, error) { return Outcome{Status: Failed, Err: err}, err }
	sending, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	stop := context.AfterFunc(c.conn.Context(), func() { abort(closedBy(c.conn)) })
	defer stop()
	o, err := c.prepare(doc, nil)
	if err != nil {
		return fail(err)
	}
	if c.agreed.NoLayer1 {
		select {
		case c.flatTurn <- struct{}{}:
			defer func() { <-c.flatTurn }()
		case <-sending.Done():
			return fail(context.Cause(sending))
		}
	}
	c.mu.Lock()
	root := c.spaces[0]
	c.mu.Unlock()
	o.abort = abort
	if err := c.assign(sending, root, o); err != nil {
		return fail(err)
	}
	outcome = c.sendTree(o)
	if o.resolved() {
		return outcome, outcome.Err
	}
	status := Failed
	if ctx.Err() != nil && !c.agreed.NoLayer2 {
		status = Abandoned
	}
	c.send(o.statusFrame(status))
	select {
	case <-o.done:
		if o.outcome.Status == Complete {
			return o.outcome, nil
		}
		outcome.Status = o.outcome.Status
		outcome.Stop = o.outcome.Stop
	case <-c.conn.Context().Done():
	case <-time.After(giveUpTimeout):
	}
	return outcome, outcome.Err
}

func (o *outgoing) resolved() bool {
	select {
	case <-o.done:
		return true
	default:
		return false
	}
}

// prepare checks p against what was agreed. parent is nil for a root.
func (c *Client) prepare(p Part, parent *outgoing) (*outgoing, error) {
	o := &outgoing{Part: p, policy: p.Policy.withDefaults(), again: make(chan statusFrame, 1), opened: make(chan struct{}), done: make(chan struct{})}
	o.open = sync.OnceFunc(func() { close(o.opened) })
	o.Parent = 0
	o.childScope = 0
	o.held = false
	if parent != nil {
		o.Parent = parent.ID
		o.Doc = ""
		o.depth = parent.depth + 1
		o.policy = parent.Policy.withDefaults()
		o.abort = parent.abort
	}
	if o.Source == nil {
		o.Length = int64(len(o.Data))
	}
	if c.agreed.NoLayer2 {
		o.Policy = nil
		o.Resumable = false
	}
	switch {
	case o.Children < 0 || o.Length < 0 || o.Size < 0 || (o.Children > 0) && o.Parse == nil:
		return nil, errorf(EntityInvalid, "a part has a negative count, or children and no Parse")
	case o.Children == 0:
		return o, nil
	case c.agreed.NoLayer1 && uint64(o.Children)+1 >= uint64(c.agreed.MaxWindow): // with one for the ID 0 that a wrap skips
		return nil, errorf(WindowExceeded, "without Layer 1, %d children do not fit in a window of %d", o.Children, c.agreed.MaxWindow)
	}
	return o, c.agreed.allowsChildren(o.depth, o.Children)
}

// sendTree sends o and all beneath it, and returns when they have all ended.
func (c *Client) sendTree(o *outgoing) Outcome {
	children := &Scope{c: c, parent: o, parents: make(chan struct{}, maxParents)}
	var parsing sync.WaitGroup
	fail := func(err error) {
		if err != nil && o.ctx.Err() == nil {
			o.abort(err)
		}
	}
	t := &transfer{Client: c, outgoing: o, announced: sync.OnceFunc(func() {
		if o.Children == 0 {
			return
		}
		parsing.Go(func() {
			fail(o.Parse(o.ctx, children))
			if children.sent < o.Children {
				fail(errorf(EntityInvalid, "Parse sent %d of the %d children that its header gives", children.sent, o.Children))
			}
		})
	})}
	fail(t.run())
	<-o.ctx.Done()
	parsing.Wait()
	children.running.Wait()

	c.mu.Lock()
	defer c.mu.Unlock()
	outcome := o.outcome
	cause := context.Cause(o.ctx)
	if outcome.Status == Failed && !errors.Is(cause, errResolved) {
		// This side gave up first and reset the streams. The server's Failed only
		// reflects that, so report the real cause.
		outcome.Err = cause
	}
	if !o.resolved() {
		outcome = Outcome{ID: o.ID, Status: Failed, Err: cause}
		if o.Scope == 0 && o.depth > 0 { // the root scope's cursor must get past it
			c.send(o.statusFrame(Failed))
		}
	}
	// Entities of a scope that did not end whole may still be on their way, so its ID
	// stays taken.
	if o.childScope != 0 && o.below.whole {
		delete(c.spaces, o.childScope)
	}
	o.Data = nil
	o.Source = nil
	o.Parse = nil
	o.Done = nil // such a scope keeps o
	outcome.Held = t.wasHeld
	outcome.Resumed = t.resumed
	return outcome
}
