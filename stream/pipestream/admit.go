package pipestream

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

const (
	// cursorWait is how long an entity outside the window waits for a cursor that
	// its stream may have overtaken.
	cursorWait = time.Second
	// Estimates of memory: for an entity beyond its header, for a parent's goroutine and
	// scope, and for a resolved ID beyond the cursor.
	entityCost, parentCost, idCost = 640, 16 << 10, 16
)

// arrival is an entity's stream, read as far as its payload.
type arrival struct {
	header Header
	stream *quic.ReceiveStream
	// release makes room for another stream. It may be called again.
	release func()
}

// end stops the stream, if it has not ended.
func (a arrival) end(code Code) {
	a.stream.CancelRead(quic.StreamErrorCode(code))
	a.release()
}

// acceptEntities handles as many streams at once as QUIC lets the peer open. So a stream
// that is not yet accepted never uses up the flow control that the accepted ones need.
func (r *receiver) acceptEntities() {
	room := make(chan struct{}, r.limits.Streams)
	for {
		select {
		case room <- struct{}{}:
		case <-r.ctx.Done():
			return
		}
		stream, err := r.conn.AcceptUniStream(r.ctx)
		if err != nil {
			return
		}
		a := arrival{stream: stream, release: sync.OnceFunc(func() { <-room })}
		r.running.Go(func() { r.serveStream(a) })
	}
}

// serveStream reads a stream's header, and runs its entity if that is new.
func (r *receiver) serveStream(a arrival) {
	_ = a.stream.SetReadDeadline(time.Now().Add((*Policy)(nil).withDefaults().Timeout))
	raw, err := readHeader(a.stream)
	_ = a.stream.SetReadDeadline(time.Time{})
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errorf(EntityInvalid, "a stream ends inside its header")
	}
	if _, malformed := errors.AsType[*Error](err); err != nil && !malformed {
		a.end(IdleTimeout) // it was reset or has stalled, and only the originator knows whose it was
		return
	}
	if err == nil {
		a.header, err = decodeHeader(raw)
	}
	if !validID(a.header.ID) { // no entity can be failed for it, so the connection is
		r.close(err)
		return
	}
	r.mu.Lock()
	e, fatal := r.admit(a, len(raw), err)
	r.mu.Unlock()
	if fatal != nil {
		r.close(fatal)
	}
	if e != nil {
		r.run(e, a)
	}
}

// admit finds a stream's place in its document. It returns the entity if that is a
// new one, which must then be run even if there is a fatal error too.
func (r *receiver) admit(a arrival, size int, headerErr error) (e *Entity, fatal error) {
	h := a.header
	r.await(r.limits.EarlyWait, func() bool {
		if s := r.scopes[0]; h.Scope == 0 && h.Parent != 0 {
			return s.open[h.Parent] != nil || s.cursor.resolved(h.Parent)
		}
		return !r.mayOpen(h.Scope)
	})
	if h.Scope == 0 {
		r.await(cursorWait, func() bool { return r.checkWindow(r.scopes[0], h.ID) == nil })
	}
	s := r.scopes[h.Scope]
	if s == nil {
		err := errorf(ScopeInvalid, "scope %d is not open", h.Scope)
		if r.agreed.NoLayer1 {
			return nil, errorf(LayerUnsupported, "scopes need Layer 1, which was not agreed")
		}
		r.send(note{typ: typeReport, entity: h.ID, scope: h.Scope}.withError(err), statusFrame{status: Failed, entity: h.ID, scope: h.Scope})
		r.reject(a, err.Code)
		return nil, nil
	}
	if known := s.open[h.ID]; known != nil && known.again != nil && headerErr == nil {
		known.again <- a
		known.again = nil
		return nil, nil
	} else if known != nil || s.cursor.resolved(h.ID) {
		r.reject(a, EntityInvalid) // the entity that has this ID has a status of its own
		return nil, nil
	}
	if err := r.checkWindow(s, h.ID); err != nil {
		return nil, err
	}
	parent := s.parent
	if h.Scope == 0 {
		parent = s.open[h.Parent]
		if parent != nil && parent.childScope != 0 {
			parent = nil
		}
	}
	e = r.addEntity(s, parent, h, size)
	e.err = cmp.Or(headerErr, r.check(e))
	if e.err == nil && h.Children > 0 {
		r.openManifest(e)
	} else {
		r.rejectScope(h.childScope)
	}
	if h.Scope == 0 {
		r.notifyChanged()
	}
	if r.memory+idCost*len(s.cursor.ahead) > r.limits.Memory {
		return e, errorf(EntityTooLarge, "the unfinished documents take more than %d bytes to track", r.limits.Memory)
	}
	return e, nil
}

func (r *receiver) reject(a arrival, code Code) {
	a.end(code)
	r.rejectScope(a.header.childScope)
}

// rejectScope rejects the children of a parent that was not admitted.
func (r *receiver) rejectScope(scope uint16) {
	if scope != 0 && r.scopes[scope] == nil {
		r.closed[scope] = false
		r.scopeEnded(scope)
	}
}

// addEntity adds an entity to its scope, and to its parent if that has room for it.
func (r *receiver) addEntity(s *scope, parent *Entity, h Header, size int) *Entity {
	e := &Entity{Header: h, Scopes: s.path, scope: s, policy: h.Policy.withDefaults(), cost: entityCost + 2*size}
	e.Root = e
	e.Doc = h.Doc
	within := r.ctx
	if parent != nil && parent.manifest.addChild(e) {
		e.parent = parent
		e.Root = parent.Root
		e.Doc = parent.manifest.doc
		e.depth = parent.depth + 1
		e.policy = parent.manifest.policy
		within = parent.manifest.ctx
	} else if e.Doc == "" {
		e.Doc = randomID()
	}
	e.ctx, e.cancel = context.WithCancelCause(within)
	s.open[h.ID] = e
	s.count++
	r.memory += e.cost
	r.touch(e)
	return e
}

// check says what is wrong with a new entity.
func (r *receiver) check(e *Entity) error {
	const mb = 1_000_000
	switch {
	case e.parent == nil && (e.Parent != 0 || e.Scope != 0), e.parent != nil && e.parent.manifest.parentID != e.Parent:
		return errorf(ScopeInvalid, "entity %d awaits no more children in scope %d", e.Parent, e.Scope)
	case e.scope.count > uint64(r.agreed.MaxEntities):
		return errorf(ScopeInvalid, "scope %d has more than %d entities", e.Scope, r.agreed.MaxEntities)
	case r.agreed.NoLayer2 && (e.Policy != nil || e.held || e.Resumable):
		return errorf(LayerUnsupported, "the header needs Layer 2, which was not agreed")
	case r.agreed.NoLayer1 && e.childScope != 0:
		return errorf(LayerUnsupported, "scopes need Layer 1, which was not agreed")
	case e.Length > r.limits.Payload:
		return errorf(EntityTooLarge, "the payload has %d bytes; the limit is %d", e.Length, r.limits.Payload)
	case e.childScope != 0 && e.Children == 0:
		return errorf(ScopeInvalid, "scope %d would be empty", e.childScope)
	}
	if e.Storage != nil && e.Storage.Encryption != nil {
		if err := e.Storage.Encryption.check(r.limits.KeyProviders); err != nil {
			return err
		}
	}
	if e.Children == 0 {
		return nil
	}
	if err := r.agreed.allowsChildren(e.depth, e.Children); err != nil {
		return err
	}
	switch size := max(e.Size, e.Length, 1); {
	case int64((e.Children-1)/r.limits.ChildrenPerMB) > (size-1)/mb:
		return errorf(EntityTooLarge, "%d bytes are dehydrated into %d children; the limit is %d for each MB", size, e.Children, r.limits.ChildrenPerMB)
	case e.childScope == 0 && e.depth > 0:
		return errorf(ScopeInvalid, "the children of a child need a scope of their own")
	case e.childScope != 0 && !r.mayOpen(e.childScope):
		return errorf(ScopeInvalid, "scope %d is taken", e.childScope)
	}
	return nil
}

func (r *receiver) openManifest(e *Entity) {
	m := &manifest{
		parentID: e.ID, doc: e.Doc, total: e.Children, policy: e.Policy.withDefaults(),
		started: make(chan struct{}), wake: make(chan struct{}, 1),
	}
	m.ctx, m.cancel = context.WithCancelCause(e.ctx)
	m.missing = r.unready.insert(m.total, m)
	e.manifest = m
	e.cost += parentCost
	r.memory += parentCost
	if e.childScope != 0 {
		r.scopes[e.childScope] = newScope(e, append(slices.Clip(e.Scopes), e.childScope))
		delete(r.closed, e.childScope)
		r.notifyChanged()
	}
	r.send(e.statusFrame(Dehydrating))
}

// touch notes that e's document is making progress.
func (r *receiver) touch(e *Entity) { e.Root.moved.Store(int64(time.Since(r.began))) }

func (e *Entity) statusFrame(s Status) statusFrame {
	f := statusFrame{status: s, entity: e.ID, scope: e.Scope}
	if e.Scope != 0 {
		f.depth = uint8(len(e.scope.path))
	}
	return f
}
