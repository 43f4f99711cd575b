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
	toAggregate        []*Entity // complete, and not yet aggregated
	resolved, complete int
	lost               int                  // failed or abandoned
	cause              error                // of the first child that did not complete
	missing            *heapNode[*manifest] // nil once it is ready, or takes no more children
}

// addChild reports whether m, which may be nil, takes one more child.
func (m *manifest) addChild(child *Entity) bool {
	if m == nil || m.missing == nil || len(m.children) == m.total {
		return false
	}
	m.children = append(m.children, child)
	m.running.Add(1)
	return true
}

// resolve publishes e's last status. stop is its claim check, if it has one. The
// caller holds mu.
func (r *receiver) resolve(e *Entity, stop *record) {
	last := e.statusFrame(e.Status)
	report := note{typ: typeReport, entity: e.ID, scope: e.Scope}.withError(e.err)
	if stop != nil {
		last.extended = true
		last.claim = stop.Claim
		last.expiry = stop.Expires.UnixMicro()
		report.validation = stop.Validation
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
		r.countChild(e.parent.manifest, e)
	}
	if e.Scope == 0 {
		r.notifyChanged()
	}
	r.settleCheckpoints()
}

// countChild enters a resolved child in its parent's manifest.
func (r *receiver) countChild(m *manifest, child *Entity) {
	defer m.running.Done()
	m.resolved++
	switch child.Status {
	case Complete:
		m.complete++
		if r.stages.Aggregate != nil {
			m.toAggregate = append(m.toAggregate, child)
			m.signal()
		}
	case Failed, Abandoned:
		m.lost++
		fallthrough
	default:
		m.cause = cmp.Or(m.cause, child.err)
	}
	if !m.policy.met(m.total-m.lost, m.total) {
		r.setMissing(m, 0) // no sibling can save the parent
	} else {
		r.setMissing(m, m.total-m.resolved)
	}
}

// setMissing notes how many children m still waits for, and wakes each parent that is
// ready.
func (r *receiver) setMissing(m *manifest, missing int) {
	if m.missing != nil {
		r.unready.lower(m.missing, missing)
	}
	for r.unready.least != nil && r.unready.least.key == 0 {
		ready := r.unready.pop()
		ready.missing = nil
		ready.signal()
	}
}

func (m *manifest) signal() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// rehydrate waits for e's children and rehydrates it, unless it has failed with err.
func (r *receiver) rehydrate(e *Entity, err error) error {
	m := e.manifest
	excusable := false
	if err == nil {
		err = r.awaitChildren(e)
		// Children that never came do not fail the parent by themselves. They only count
		// as not complete under the policy's mode.
		excusable = errors.Is(err, errStalled) && m.policy.OnTimeout != Defer
	}
	r.mu.Lock()
	r.setMissing(m, 0)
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
	r.send(e.statusFrame(Rehydrating))
	if r.stages.Rehydrate == nil {
		return nil
	}
	return r.stages.Rehydrate(e.ctx, e, children)
}

// awaitChildren aggregates children until the manifest is ready. Each child that
// has come has a time-out of its own; this one is for those that do not come.
func (r *receiver) awaitChildren(e *Entity) error {
	m := e.manifest
	timeout := m.policy.Timeout
	if m.policy.OnTimeout == Retry {
		timeout *= time.Duration(min(m.policy.MaxRetries, 1000) + 1)
	}
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for {
		r.mu.Lock()
		toAggregate := m.toAggregate
		ready := m.missing == nil
		busy := m.resolved < len(m.children)
		m.toAggregate = nil
		r.mu.Unlock()
		for _, child := range toAggregate {
			if err := r.stages.Aggregate(e.ctx, e, child); err != nil {
				return err
			}
		}
		quiet := time.Since(r.began) - time.Duration(e.Root.moved.Load())
		switch {
		case ready:
			return nil
		case busy:
			timer.Reset(timeout)
		case quiet >= timeout:
			return errStalled
		default:
			timer.Reset(timeout - quiet)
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
	children := m.children
	statuses := map[uint32]Status{}
	for _, child := range children {
		statuses[child.ID] = child.Status
		r.memory -= child.cost
	}
	m.children = nil
	m.toAggregate = nil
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
