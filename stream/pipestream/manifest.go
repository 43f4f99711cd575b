package pipestream

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"
)

var errParentEnded = errors.New("the entity's parent has ended")

// manifest is an entry of the draft's Assembly Manifest: a parent's account of its
// children. The receiver's lock guards the fields from children on.
type manifest struct {
	parentID uint32
	doc      string
	total    int
	policy   Policy
	// ctx is the children's.
	ctx    context.Context
	cancel context.CancelCauseFunc
	// started is closed after the parent's Passthrough.
	started chan struct{}
	wake    chan struct{}
	running sync.WaitGroup

	children           []*Entity
	unfolded           []*Entity // complete, and not yet aggregated
	resolved, complete int
	lost               int                  // failed or abandoned
	cause              error                // of the first child that did not complete
	lacking            *heapNode[*manifest] // nil once it is ready, or sealed
}

// adopt reports whether m, which may be nil, takes one more child.
func (m *manifest) adopt(child *Entity) bool {
	if m == nil || m.lacking == nil || len(m.children) == m.total {
		return false
	}
	m.children = append(m.children, child)
	m.running.Add(1)
	return true
}

// resolve publishes e's last status. stop is its claim check, if it has one. The
// caller holds mu.
func (r *receiver) resolve(e *Entity, stop *record) {
	last, report := e.says(e.Status), note{typ: typeReport, entity: e.ID, scope: e.Scope}.failing(e.err)
	if stop != nil {
		last.extended, last.claim, last.expiry, report.validation = true, stop.Claim, stop.Expires.UnixMicro(), stop.Validation
	}
	if e.err == nil {
		report.data = e.Result
	}
	if e.err != nil || len(e.Result) > 0 {
		r.send(report)
	}
	r.send(last)
	e.cancel(errParentEnded)
	delete(e.scope.open, e.ID)
	delete(r.resumed, address{e.Scope, e.ID})
	e.scope.cursor.resolve(e.ID)
	r.touch(e)
	if e.parent == nil {
		r.memory -= e.cost
	} else {
		r.count(e.parent.manifest, e)
	}
	if e.Scope == 0 {
		r.announce()
	}
	r.settleCheckpoints()
}

// count enters a resolved child in its parent's manifest.
func (r *receiver) count(m *manifest, child *Entity) {
	defer m.running.Done()
	m.resolved++
	switch child.Status {
	case Complete:
		m.complete++
		if r.stages.Aggregate != nil {
			m.unfolded = append(m.unfolded, child)
			m.nudge()
		}
	case Failed, Abandoned:
		m.lost++
		fallthrough
	default:
		m.cause = cmp.Or(m.cause, child.err)
	}
	if !m.policy.met(m.total-m.lost, m.total) {
		r.lower(m, 0) // no sibling can save the parent
	} else {
		r.lower(m, m.total-m.resolved)
	}
}

// lower notes how many children m still waits for, and wakes each parent that is
// ready.
func (r *receiver) lower(m *manifest, lacking int) {
	if m.lacking != nil {
		r.unready.lower(m.lacking, lacking)
	}
	for r.unready.least != nil && r.unready.least.key == 0 {
		ready := r.unready.pop()
		ready.lacking = nil
		ready.nudge()
	}
}

func (m *manifest) nudge() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// gather waits for e's children and rehydrates it, unless it has failed with err.
func (r *receiver) gather(e *Entity, err error) error {
	m, excusable := e.manifest, false
	if err == nil {
		err = r.awaitChildren(e)
		// Children that never came only count against the mode.
		excusable = errors.Is(err, errStalled) && m.policy.OnTimeout != Defer
	}
	r.mu.Lock()
	r.lower(m, 0)
	r.mu.Unlock()
	m.cancel(errParentEnded)
	m.running.Wait()
	children := r.closeManifest(e)
	switch {
	case err != nil && !(excusable && m.policy.met(m.complete, m.total)):
		return err
	case !m.policy.met(m.complete, m.total):
		cause := asError(cmp.Or(m.cause, errParentEnded))
		return errorf(cause.Code, "%s; %d of the %d children of entity %d completed", cause.Message, m.complete, m.total, e.ID)
	}
	for _, child := range children {
		e.weight += child.weight
	}
	if m.complete == m.total && e.weight < e.Size {
		return errorf(EntityInvalid, "entity %d has %d bytes, and its header claims %d", e.ID, e.weight, e.Size)
	}
	r.send(e.says(Rehydrating))
	if r.stages.Rehydrate == nil {
		return nil
	}
	return r.stages.Rehydrate(e.ctx, e, children)
}

// awaitChildren aggregates children until the manifest is ready. Each child that
// has come has a time-out of its own; this one is for those that do not come.
func (r *receiver) awaitChildren(e *Entity) error {
	m := e.manifest
	patience := m.policy.Timeout
	if m.policy.OnTimeout == Retry {
		patience *= time.Duration(min(m.policy.MaxRetries, 1000) + 1)
	}
	timer := time.NewTimer(patience)
	defer timer.Stop()
	for {
		r.mu.Lock()
		unfolded, ready, busy := m.unfolded, m.lacking == nil, m.resolved < len(m.children)
		m.unfolded = nil
		r.mu.Unlock()
		for _, child := range unfolded {
			if err := r.stages.Aggregate(e.ctx, e, child); err != nil {
				return err
			}
		}
		quiet := time.Since(r.began) - time.Duration(e.Root.moved.Load())
		switch {
		case ready:
			return nil
		case busy:
			timer.Reset(patience)
		case quiet >= patience:
			return errStalled
		default:
			timer.Reset(patience - quiet)
		}
		select {
		case <-m.wake:
		case <-timer.C:
		case <-e.ctx.Done():
			return context.Cause(e.ctx)
		}
	}
}

// closeManifest ends the scope of e's children, none of which is running, and
// returns them in order.
func (r *receiver) closeManifest(e *Entity) []*Entity {
	r.mu.Lock()
	defer r.mu.Unlock()
	m := e.manifest
	children, statuses := m.children, map[uint32]Status{}
	for _, child := range children {
		statuses[child.ID] = child.Status
		r.memory -= child.cost
	}
	m.children, m.unfolded = nil, nil
	e.cost -= parentCost
	r.memory -= parentCost
	if e.childScope != 0 {
		whole := len(children) == m.total
		if whole {
			r.send(digestOf(e.childScope, statuses))
		}
		delete(r.scopes, e.childScope)
		r.closed[e.childScope] = whole
		r.scopeEnded(e.childScope)
	}
	// Children in the root scope follow their parent round the ring.
	var first uint32
	if e.childScope == 0 {
		first = e.ID
	}
	slices.SortFunc(children, func(a, b *Entity) int { return cmp.Compare(distance(first, a.ID), distance(first, b.ID)) })
	return children
}

// errStalled is why an entity ended that made no progress for its policy's time.
var errStalled error = errorf(IdleTimeout, "the entity made no progress in time")
