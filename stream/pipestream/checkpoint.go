package pipestream

import (
	"context"
	"slices"
	"time"
)

// maxCheckpoints is how many may wait. Each is looked at whenever an entity resolves.
const maxCheckpoints = 1024

// checkpoint is one that waits.
type checkpoint struct {
	checkpointFrame
	// parents had unresolved manifests in its scope when it came.
	parents   []*Entity
	satisfied context.CancelFunc
}

func (r *receiver) onCheckpoint(f checkpointFrame) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch {
	case !validID(f.entity):
		return errorf(EntityInvalid, "0x%X is not an entity's ID", f.entity)
	case len(r.checkpoints) == maxCheckpoints:
		return errorf(WindowExceeded, "more than %d checkpoints are waiting", maxCheckpoints)
	}
	waiting, satisfied := context.WithCancel(r.ctx)
	c := &checkpoint{checkpointFrame: f, satisfied: satisfied}
	status := statusFrame{status: AtCheckpoint, entity: f.entity, scope: f.scope}
	if s := r.scopes[f.scope]; s != nil {
		status.depth = uint8(len(s.path))
		for _, e := range s.open {
			if e.manifest != nil {
				c.parents = append(c.parents, e)
			}
		}
	}
	r.send(status)
	r.checkpoints = append(r.checkpoints, c)
	r.settleCheckpoints()

	limit := r.limits.CheckpointTimeout
	if f.timeout > 0 {
		limit = min(limit, f.timeout)
	}
	r.running.Go(func() {
		select {
		case <-waiting.Done():
		case <-time.After(limit):
			r.close(errorf(IdleTimeout, "checkpoint %d was not satisfied within %v", f.sequence, limit))
		}
	})
	return nil
}

// settleCheckpoints answers those that are satisfied. The caller holds mu.
func (r *receiver) settleCheckpoints() {
	for {
		i := slices.IndexFunc(r.checkpoints, r.isSatisfied)
		if i < 0 {
			return
		}
		c := r.checkpoints[i]
		r.checkpoints = slices.Delete(r.checkpoints, i, i+1)
		r.lastCheckpoint = c.id
		c.satisfied()
		c.flags |= satisfiedBit
		r.send(c.checkpointFrame)
	}
}

// isSatisfied checks the three conditions of the draft's §9.3. The first goes by the
// cursor, not by the entities that are known, since a checkpoint can overtake their
// streams.
func (r *receiver) isSatisfied(c *checkpoint) bool {
	s := r.scopes[c.scope]
	if s == nil {
		_, ended := r.closed[c.scope]
		return ended
	}
	return !isBefore(s.cursor.at, c.entity) &&
		!slices.ContainsFunc(c.parents, func(e *Entity) bool { return s.open[e.ID] == e }) &&
		!slices.ContainsFunc(r.checkpoints, func(other *checkpoint) bool {
			inner := r.scopes[other.scope]
			return other.scope != c.scope && (c.scope == 0 || inner != nil && slices.Contains(inner.path, c.scope))
		})
}

func (r *receiver) onBarrier(f barrierFrame) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.scopes[f.scope]
	switch {
	case f.released:
		return errorf(EntityInvalid, "only the receiver releases a barrier")
	case s != nil && (s.parent == nil || s.parent.manifest.parentID != f.parent):
		return errorf(ScopeInvalid, "the children of entity %d are not in scope %d", f.parent, f.scope)
	case r.barrierCount == maxWaiting:
		return errorf(WindowExceeded, "more than %d barriers are waiting", maxWaiting)
	}
	r.barriers[f.scope] = append(r.barriers[f.scope], f)
	r.barrierCount++
	if _, ended := r.closed[f.scope]; ended {
		r.scopeEnded(f.scope)
	}
	return nil
}

// scopeEnded frees what waited for a scope. The caller holds mu.
func (r *receiver) scopeEnded(id uint16) {
	for _, f := range r.barriers[id] {
		f.released = true
		r.send(f)
		r.barrierCount--
	}
	delete(r.barriers, id)
	r.settleCheckpoints()
	r.notifyChanged()
}
