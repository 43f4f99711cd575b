package pipestream

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

// maxWaiting bounds each kind of request that a connection may leave waiting.
const maxWaiting = 4096

// receiver is the server's end of one connection.
//
// Each entity has a goroutine, which outlasts its children's. They share the state
// below mu, and run no stage while they hold it.
type receiver struct {
	*control
	ctx     context.Context
	limits  Limits
	claims  *claims
	session *Session
	stages  *Pipeline
	began   time.Time
	running sync.WaitGroup

	mu     sync.Mutex
	scopes map[uint16]*scope
	// closed has the scopes that have ended. The value is true if the scope saw all its
	// children, and its ID may then be used again. Otherwise late entities of that scope
	// are rejected.
	closed map[uint16]bool
	// changed is closed, and replaced, when an entity that came early may now be
	// admitted.
	changed chan struct{}
	// unready orders the manifests by how many children they still lack.
	unready        heap[*manifest]
	resumed        map[address]*record // by redemptions whose entities have yet to come
	memory         int
	pendingGiveUps int // give-ups that wait for their scope to open

	checkpoints    []*checkpoint
	barriers       map[uint16][]barrierFrame
	barrierCount   int
	lastCheckpoint string
}

// address names an entity on a connection.
type address struct {
	scope uint16
	id    uint32
}

// scope is a space of entity IDs.
type scope struct {
	path   []uint16
	parent *Entity // nil for the root scope
	cursor cursor
	open   map[uint32]*Entity
	count  uint64
}

func newScope(parent *Entity, path []uint16) *scope {
	return &scope{path: path, parent: parent, cursor: newCursor(1), open: map[uint32]*Entity{}}
}

func randomID() string {
	var b [8]byte
	_, _ = rand.Read(b[:]) // it cannot fail
	return hex.EncodeToString(b[:])
}

// receive serves conn until it closes.
func (s *Server) receive(conn *quic.Conn) error {
	greeting, cancel := context.WithTimeout(conn.Context(), greetingTimeout)
	defer cancel()
	stream, err := conn.AcceptStream(greeting)
	if err != nil {
		return errorf(IdleTimeout, "no control stream was opened")
	}
	r := &receiver{
		control: newControl(conn, stream, s.cfg.Heartbeat), ctx: conn.Context(), limits: s.cfg.Limits, claims: s.claims,
		began: time.Now(), scopes: map[uint16]*scope{0: newScope(nil, nil)}, closed: map[uint16]bool{},
		changed: make(chan struct{}), resumed: map[address]*record{}, barriers: map[uint16][]barrierFrame{},
	}
	ours := s.cfg.Capabilities.offer()
	if err := r.negotiate(ours); err != nil {
		return err
	}
	r.send(ours) // before any heartbeat
	s.running.Go(r.write)
	if err := r.greet(s.cfg); err != nil {
		return err
	}
	r.running.Go(r.acceptEntities)
	r.serve(r.handle)
	r.running.Wait()
	return nil
}

func (r *receiver) greet(cfg ServerConfig) (err error) {
	r.session = &Session{ID: randomID(), Capabilities: r.agreed.Capabilities, Remote: r.conn.RemoteAddr(), conn: r.conn}
	greets := r.agreed.notes || cfg.NeedToken
	if greets {
		f, err := r.read()
		hello, _ := f.(note)
		switch {
		case err != nil && asError(err).Code != IdleTimeout:
			return err
		case cfg.NeedToken && (hello.typ != typeHello || len(hello.token) == 0):
			return errorf(Unauthorized, "a token must follow the capabilities, in a frame of type 0x%X", typeHello)
		case hello.typ != typeHello:
			return errorf(EntityInvalid, "HELLO must follow the capabilities")
		case hello.session != "" && !validSession(hello.session):
			return errorf(EntityInvalid, "a session's ID has up to %d letters, digits and any of -_.~", maxSession)
		case hello.session != "":
			r.session.ID = hello.session
		}
		r.session.Token = string(hello.token)
	}
	r.stages, err = cfg.Open(r.ctx, r.session)
	if err == nil && greets {
		r.send(note{typ: typeHello, session: r.session.ID})
	}
	return err
}

func (r *receiver) handle(f frame) error {
	switch f := f.(type) {
	case statusFrame:
		return r.onStatus(f)
	case checkpointFrame:
		return r.onCheckpoint(f)
	case barrierFrame:
		return r.onBarrier(f)
	case note:
		return r.onNote(f)
	case digestFrame:
		if f.processed == 0 {
			return errorf(ScopeInvalid, "the digest of scope %d is empty", f.scope)
		}
		return nil // the statuses are this end's, so there is nothing to learn
	}
	return errorf(EntityInvalid, "the capabilities were sent twice")
}

// onStatus takes what an originator may say: that an entity is coming, that it has
// given one up, and where its cursor is.
func (r *receiver) onStatus(f statusFrame) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	s := r.scopes[f.scope]
	// This end's cursor is never behind the originator's, unless that skips IDs.
	if f.scope == 0 && f.cursor != 0 && isBefore(s.cursor.at, f.cursor) {
		for id := range s.open {
			if isBefore(id, f.cursor) {
				return errorf(EntityInvalid, "the cursor passes entity %d, which is not resolved", id)
			}
		}
		s.cursor.jump(f.cursor)
		r.notifyChanged()
		r.settleCheckpoints()
	}
	switch f.status {
	case heartbeat:
	case Pending:
		if uint32(f.depth) > r.agreed.MaxDepth {
			return errorf(DepthExceeded, "entities nest more than %d deep", r.agreed.MaxDepth)
		}
		if s != nil {
			return r.checkWindow(s, f.entity)
		}
	case Failed, Skipped, Abandoned:
		r.pendingGiveUps++
		if r.pendingGiveUps > maxWaiting {
			return errorf(WindowExceeded, "more than %d entities of unknown scopes were given up", maxWaiting)
		}
		if s != nil {
			r.giveUp(s, f)
			return nil
		}
		r.running.Go(func() {
			r.mu.Lock()
			defer r.mu.Unlock()
			r.await(r.limits.EarlyWait, func() bool { return !r.mayOpen(f.scope) })
			r.giveUp(r.scopes[f.scope], f)
		})
	default:
		return errorf(EntityInvalid, "only the receiver may say that an entity is %v", f.status)
	}
	return nil
}

// givenUp is why an entity ended when its originator said so.
type givenUp struct{ status Status }

func (givenUp) Error() string { return "the originator gave the entity up" }

// giveUp resolves an entity, whose header may never have come. s may be nil.
func (r *receiver) giveUp(s *scope, f statusFrame) {
	r.pendingGiveUps--
	switch {
	case s == nil || s.cursor.resolved(f.entity) || r.checkWindow(s, f.entity) != nil:
	case s.open[f.entity] != nil:
		s.open[f.entity].cancel(givenUp{f.status})
	default:
		e := r.addEntity(s, s.parent, Header{ID: f.entity, Scope: f.scope}, 0)
		e.Status = f.status
		e.err = givenUp{f.status}
		r.resolve(e, nil)
	}
}

func (r *receiver) checkWindow(s *scope, id uint32) error {
	if !isBefore(id, s.cursor.at) && distance(s.cursor.at, id) >= r.agreed.MaxWindow {
		return errorf(WindowExceeded, "entity %d is outside the window of %d from %d", id, r.agreed.MaxWindow, s.cursor.at)
	}
	return nil
}

// mayOpen reports whether a scope is not open, and could still come to be.
func (r *receiver) mayOpen(id uint16) bool {
	whole, ended := r.closed[id]
	return r.scopes[id] == nil && (whole || !ended) && !r.agreed.NoLayer1
}

// notifyChanged wakes every call of await.
func (r *receiver) notifyChanged() {
	close(r.changed)
	r.changed = make(chan struct{})
}

// await lets go of mu until ready is true, limit has passed or the connection ends.
func (r *receiver) await(limit time.Duration, ready func() bool) {
	if ready() {
		return
	}
	ctx, cancel := context.WithTimeout(r.ctx, limit)
	defer cancel()
	for ctx.Err() == nil && !ready() {
		changed := r.changed
		r.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		r.mu.Lock()
	}
}

func (r *receiver) onNote(n note) (err error) {
	answer := note{typ: typeAnswer, request: n.request}
	switch n.typ {
	case typeHello: // from a client that did not say that it would greet
		r.send(note{typ: typeHello, session: r.session.ID})
		return nil
	case typeHolds:
		if len(n.checksums)%sha256.Size != 0 {
			return errorf(EntityInvalid, "%d bytes are not a list of checksums", len(n.checksums))
		}
		for sum := range slices.Chunk(n.checksums, sha256.Size) {
			answer.data = append(answer.data, 0)
			if r.stages.Holds != nil && r.stages.Recall != nil && r.stages.Holds(r.ctx, sum) {
				answer.data[len(answer.data)-1] = 1
			}
		}
	case typeQuery:
		var found record
		found, err = r.claims.query(r.stages.Owner, n.claim, n.doc)
		if err == nil {
			answer.claim = found.Claim
			answer.expiry = found.Expires.UnixMicro()
			answer.validation = found.Validation
		}
	case typeRedeem, typeResume:
		answer.offset, err = r.redeem(n)
	default:
		return errorf(EntityInvalid, "only the receiver sends frames of type 0x%X", n.typ)
	}
	r.send(answer.withError(err))
	return nil
}
