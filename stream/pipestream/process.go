package pipestream

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/quic-go/quic-go"
)

const maxResult = 64 << 10

// errNotHeld asks for a payload that was left out.
var errNotHeld error = errorf(EntityInvalid, "the payload was left out, and is not held")

// run takes an entity from its first stream to its last status.
func (r *receiver) run(e *Entity, a arrival) {
	err := e.err
	if err == nil && e.parent != nil {
		select {
		case <-e.parent.manifest.started:
		case <-e.ctx.Done():
		}
		err = context.Cause(e.ctx)
	}
	seen := err == nil
	if seen && r.stages.Passthrough != nil {
		err = r.stages.Passthrough(e.ctx, e)
	}
	stopSnapshots := func() {}
	if err == nil && e.parent == nil && e.Resumable {
		stopSnapshots, err = r.keepClaim(e)
	}
	if err != nil {
		a.end(asError(err).Code)
	} else {
		if e.manifest != nil {
			close(e.manifest.started)
		}
		err = r.takePayload(e, a)
	}
	if e.manifest != nil {
		err = r.rehydrate(e, err)
	}
	stopSnapshots()
	if err == nil && e.parent == nil {
		err = r.sink(e)
	}
	if err == nil && len(e.Result) > maxResult {
		err = errorf(EntityTooLarge, "the result has %d bytes; the limit is %d", len(e.Result), maxResult)
	}
	if err != nil && e.ctx.Err() != nil {
		err = context.Cause(e.ctx)
	}
	stop := r.setFinalStatus(e, err)
	if seen && e.parent == nil && r.stages.End != nil {
		r.stages.End(e)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.resolve(e, stop)
}

func (r *receiver) sink(root *Entity) error {
	if err := context.Cause(root.ctx); err != nil {
		return err
	}
	for _, sink := range r.stages.Sinks {
		if err := sink(root.ctx, root); err != nil {
			return err
		}
	}
	return nil
}

// action returns what e's policy does about err.
func (e *Entity) action(err error) Action {
	if errors.Is(err, errStalled) {
		return e.policy.OnTimeout
	}
	return e.policy.OnFailure
}

// setFinalStatus sets e's last status, and returns the claim check that goes with it.
func (r *receiver) setFinalStatus(e *Entity, err error) (stop *record) {
	gaveUp, wasGivenUp := errors.AsType[givenUp](err)
	paused, isPaused := errors.AsType[*pausedAt](err)
	e.Status = Failed
	e.err = err
	switch action := e.action(err); {
	case err == nil:
		e.Status = Complete
	case r.ctx.Err() != nil:
		r.snapshot(e)
		return nil
	case e.claim != nil && (gaveUp.status == Abandoned || !wasGivenUp && !isPaused && action == Defer):
		e.Status = Deferred
		return r.snapshot(e)
	case wasGivenUp:
		e.Status = gaveUp.status
	case errors.Is(err, errParentEnded):
		e.Status = Abandoned
	case isPaused, action == Defer:
		stop = r.newRecord(e, paused)
		if err := r.claims.issueClaim(stop); err != nil {
			stop = nil
			e.err = err
		} else {
			e.Status = Deferred
		}
	case errors.Is(err, ErrSkip), action == Skip:
		e.Status = Skipped
	case errors.Is(err, errStalled):
		e.Status = Abandoned
	}
	if r.agreed.NoLayer2 && e.Status != Complete {
		e.Status = Failed
	}
	r.claims.withdraw(e.claim)
	return stop
}

// takePayload takes e's payload through as many streams as retries and yields need.
func (r *receiver) takePayload(e *Entity, a arrival) error {
	for retries := 0; ; {
		err := r.attempt(e, a)
		next := e.statusFrame(Retrying)
		wait := e.policy.RetryDelay + e.policy.Timeout
		var token *record
		switch paused, isPaused := errors.AsType[*pausedAt](err); {
		case err == nil || e.ctx.Err() != nil || errors.Is(err, ErrSkip):
			return err
		case isPaused && r.agreed.NoLayer2:
			return errorf(LayerUnsupported, "pausing needs Layer 2, which was not agreed")
		case isPaused && !paused.Detach:
			token = r.newRecord(e, paused)
			next.status = Yielded
			next.extended = true
			next.reason = paused.Reason
			if !next.reason.valid() {
				next.reason = ExternalCall
			}
			if next.token, err = r.claims.issueToken(token, next.reason); err != nil {
				return err
			}
		case errors.Is(err, errNotHeld):
		case isPaused || e.action(err) != Retry || retries >= e.policy.MaxRetries:
			return err
		default:
			retries++
			r.send(note{typ: typeReport, entity: e.ID, scope: e.Scope}.withError(err))
		}
		a, err = r.awaitStream(e, next, wait)
		if r.ctx.Err() == nil { // otherwise the token is for the session's next connection
			r.claims.withdraw(token)
		}
		if err != nil {
			return err
		}
	}
}

// awaitStream sends the status ask, and waits for e's next stream.
func (r *receiver) awaitStream(e *Entity, ask statusFrame, wait time.Duration) (arrival, error) {
	again := make(chan arrival, 1)
	r.mu.Lock()
	e.again = again
	r.send(ask)
	r.mu.Unlock()
	select {
	case a := <-again:
		return a, nil
	case <-e.ctx.Done():
	case <-time.After(wait):
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.again == nil {
		return <-again, nil
	}
	e.again = nil
	return arrival{}, cmp.Or(context.Cause(e.ctx), errStalled)
}

// attempt reads one stream. The entity keeps the header of its first stream, except for
// the checksum, which a retry may correct.
func (r *receiver) attempt(e *Entity, a arrival) (err error) {
	ctx, cancel := context.WithCancelCause(e.ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(e.policy.Timeout, func() { cancel(errStalled) })
	defer watchdog.Stop()
	stop := context.AfterFunc(ctx, func() { a.stream.CancelRead(quic.StreamErrorCode(asError(context.Cause(ctx)).Code)) })
	defer func() {
		stop()
		code := NoError
		if _, paused := errors.AsType[*pausedAt](err); err != nil && !paused {
			err = cmp.Or(context.Cause(ctx), err)
			code = asError(err).Code
		}
		a.end(code)
	}()
	e.Checksum = a.header.Checksum
	e.State = nil
	p := newPayload(a.stream, &e.Header, func() {
		watchdog.Reset(e.policy.Timeout)
		r.touch(e)
	})
	if from := r.takeResumed(e); from != nil {
		if !bytes.Equal(from.Checksum, e.Checksum) {
			return errorf(IntegrityError, "the entity is not the one that was paused")
		}
		e.State = from.State
		if from.Offset > 0 {
			if err := p.skip(from); err != nil {
				return err
			}
		}
	}
	r.send(e.statusFrame(Processing))
	if a.header.held {
		err = r.recall(ctx, e, p)
	} else {
		err = r.transform(ctx, e, p)
	}
	if err == nil {
		e.Length = p.read
		e.weight = p.read
		e.Root.verified.Add(p.read)
	}
	return err
}

func (r *receiver) recall(ctx context.Context, e *Entity, p *payload) (err error) {
	if r.stages.Recall == nil {
		return errNotHeld
	}
	p.read, err = r.stages.Recall(ctx, e)
	switch {
	case err != nil:
		return err
	case p.read < 0:
		return errNotHeld
	}
	return p.checkLength()
}

func (r *receiver) transform(ctx context.Context, e *Entity, p *payload) error {
	if r.stages.Transform != nil {
		err := r.stages.Transform(ctx, e, p)
		if pause, ok := errors.AsType[*Pause](err); ok && p.failure() == nil {
			return p.pause(pause)
		}
		if err != nil {
			return cmp.Or(p.failure(), err)
		}
	}
	return p.drain()
}
