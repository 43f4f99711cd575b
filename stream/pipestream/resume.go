package pipestream

import (
	"bytes"
	"context"
	"sync"
	"time"
)

// snapshotPeriod is about how much work a crash of the server loses.
const snapshotPeriod = 2 * time.Second

// newRecord describes where e stands. Without a pause, that is at its beginning.
func (r *receiver) newRecord(e *Entity, pause *pausedAt) *record {
	rec := &record{
		Owner: r.stages.Owner, Session: r.session.ID, Doc: e.Doc, Scope: e.Scope, Entity: e.ID, Root: e.parent == nil,
		Checksum: e.Checksum, Validation: r.validation(e),
	}
	if pause != nil {
		rec.Offset = pause.offset
		rec.Hash = pause.hash
		rec.State = pause.State
		rec.Validation.BytesProcessed = pause.offset
	}
	return rec
}

func (r *receiver) validation(e *Entity) Validation {
	r.mu.Lock()
	defer r.mu.Unlock()
	v := Validation{Resumable: true, Checkpoint: r.lastCheckpoint}
	if m := e.manifest; m != nil {
		v.ChildrenComplete = uint32(m.complete)
		v.ChildrenTotal = uint32(m.total)
	}
	return v
}

// keepClaim gives a root a claim check, and keeps it up to date until stop.
func (r *receiver) keepClaim(root *Entity) (stop func(), err error) {
	claim := r.newRecord(root, nil)
	if r.stages.Snapshot != nil {
		claim.State, err = r.stages.Snapshot(root)
	}
	if err == nil {
		err = r.claims.issueClaim(claim)
	}
	if err != nil {
		return func() {}, err
	}
	root.claim = claim
	ctx, cancel := context.WithCancel(r.ctx)
	var running sync.WaitGroup
	running.Go(func() {
		for last := int64(0); ; {
			select {
			case <-ctx.Done():
				return
			case <-time.After(snapshotPeriod):
			}
			if now := root.verified.Load(); now != last {
				last = now
				r.snapshot(root)
			}
		}
	})
	return func() {
		cancel()
		running.Wait()
	}, nil
}

// snapshot brings e's standing claim check, if it has one, up to date. If that
// fails, the last stopping point still holds.
func (r *receiver) snapshot(e *Entity) *record {
	if e.claim == nil {
		return nil
	}
	next := *e.claim
	next.Validation = r.validation(e)
	next.Validation.BytesProcessed = e.verified.Load()
	var err error
	if r.stages.Snapshot != nil {
		next.State, err = r.stages.Snapshot(e)
	}
	if err == nil && r.claims.renew(&next) == nil {
		e.claim = &next
	}
	return e.claim
}

// redeem spends a claim check or yield token on the entity that n names, and
// returns the offset from which its next stream carries the payload.
func (r *receiver) redeem(n note) (int64, error) {
	key := claimKey(n.claim)
	if n.typ == typeResume {
		handle, _ := decodeToken(n.token)
		key = tokenKey(handle)
	}
	rec, err := r.claims.spend(r.stages.Owner, key, func(rec record) bool {
		return rec.Claim != 0 || rec.Session == r.session.ID && rec.Scope == n.scope && rec.Entity == n.entity
	})
	if err != nil {
		return 0, err
	}
	if !bytes.Equal(n.validation.StateChecksum, rec.stateChecksum()) || !bytes.Equal(n.checksums, rec.Checksum) {
		return 0, errorf(IntegrityError, "the stopping point is not the one that was recorded; start from the beginning")
	}
	if r.stages.Restore != nil && rec.State != nil {
		if err := r.stages.Restore(r.ctx, rec.State); err != nil {
			return 0, errorf(IntegrityError, "%v; start from the beginning", err)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.resumed) >= maxWaiting {
		return 0, errorf(WindowExceeded, "%d resumed entities have yet to be sent", maxWaiting)
	}
	r.resumed[address{n.scope, n.entity}] = &rec
	return rec.Offset, nil
}

func (r *receiver) takeResumed(e *Entity) *record {
	r.mu.Lock()
	defer r.mu.Unlock()
	at := address{e.Scope, e.ID}
	defer delete(r.resumed, at)
	return r.resumed[at]
}
