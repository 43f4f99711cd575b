package pipestream

import (
	"context"
	"math"
	"slices"
	"sync"
)

const (
	// maxLeaves bounds a connection's childless entities in flight. maxParents bounds,
	// for each parent, its children in flight that have children of their own. A single
	// bound could fill up with parents that all wait for room for their children.
	maxLeaves  = 512
	maxParents = 16
)

// space is a scope's IDs, as the originator hands them out. Client.mu guards it.
type space struct {
	id         uint16
	next       uint32
	cursor     cursor
	sentCursor uint32 // the cursor that was last sent
	open       map[uint32]*outgoing
	moved      chan struct{} // closed, and replaced, when the cursor moves

	statuses map[uint32]Status // for the digest; not kept in the root scope
	whole    bool              // its digest has come
	released chan struct{}     // closed when its barrier is
	release  func()
}

func newSpace(id uint16, first uint32) *space {
	s := &space{
		id: id, next: first, cursor: newCursor(first), sentCursor: first, open: map[uint32]*outgoing{},
		moved: make(chan struct{}), statuses: map[uint32]Status{}, released: make(chan struct{}),
	}
	s.release = sync.OnceFunc(func() { close(s.released) })
	return s
}

func (s *space) resolve(id uint32, status Status) {
	delete(s.open, id)
	if s.id != 0 {
		s.statuses[id] = status
	}
	before := s.cursor.at
	s.cursor.resolve(id)
	if s.cursor.at != before {
		close(s.moved)
		s.moved = make(chan struct{})
	}
}

// openSpace takes the scope ID that has been free for longest. The caller holds mu.
func (c *Client) openSpace() (*space, error) {
	for range math.MaxUint16 + 1 {
		c.lastScope++
		if c.spaces[c.lastScope] == nil {
			c.spaces[c.lastScope] = newSpace(c.lastScope, 1)
			return c.spaces[c.lastScope], nil
		}
	}
	return nil, errorf(ScopeInvalid, "every scope ID is in use or spoilt; connect again")
}

// assign gives o its ID, once the window has room, and announces it.
func (c *Client) assign(ctx context.Context, s *space, o *outgoing) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ctx.Err() == nil && distance(s.cursor.at, s.next) >= c.agreed.MaxWindow {
		moved := s.moved
		c.mu.Unlock()
		select {
		case <-moved:
		case <-ctx.Done():
		}
		c.mu.Lock()
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if o.Children > 0 {
		o.below = s
		if !c.agreed.NoLayer1 {
			if o.below, err = c.openSpace(); err != nil {
				return err
			}
			o.childScope = o.below.id
		}
	}
	o.ID = s.next
	o.Scope = s.id
	o.space = s
	o.ctx, o.cancel = context.WithCancelCause(ctx)
	s.open[o.ID] = o
	s.next = nextID(s.next)
	pending := o.statusFrame(Pending)
	if s.sentCursor != s.cursor.at {
		s.sentCursor = s.cursor.at
		pending.cursor = s.cursor.at
	}
	c.send(pending)
	return nil
}

// Scope is where a Part's Parse sends its children. Its methods must be called one
// at a time, and only until Parse returns.
type Scope struct {
	c       *Client
	parent  *outgoing
	sent    int
	parents chan struct{}
	nested  []*outgoing // children with children, that may still be in flight
	running sync.WaitGroup
}

// Send starts sending a child. It waits only while too much is in flight. If it
// fails, the parent has ended or the document is given up, and Parse should return.
func (s *Scope) Send(p Part) error {
	c := s.c
	parent := s.parent
	o, err := c.prepare(p, parent)
	s.sent++
	if err == nil && s.sent > parent.Children {
		err = errorf(EntityInvalid, "Parse sends more than the %d children that its header gives", parent.Children)
	}
	room := c.leaves
	if p.Children > 0 {
		room = s.parents
	}
	if err == nil {
		select {
		case room <- struct{}{}:
			if err = c.assign(parent.ctx, parent.below, o); err != nil {
				<-room
			}
		case <-parent.ctx.Done():
			err = context.Cause(parent.ctx)
		}
	}
	if err != nil {
		if parent.ctx.Err() == nil {
			parent.abort(err)
		}
		p.finish(Outcome{Status: Failed, Err: err})
		return err
	}
	if p.Children > 0 {
		s.nested = append(slices.DeleteFunc(s.nested, func(o *outgoing) bool { return o.ctx.Err() != nil }), o)
	}
	s.running.Go(func() {
		p.finish(c.sendTree(o))
		<-room
	})
	return nil
}

// Barrier waits until all that lies beneath the children sent so far is resolved.
// Other scopes go on meanwhile.
func (s *Scope) Barrier() error {
	for _, o := range s.nested {
		select {
		case <-o.opened:
			s.c.send(barrierFrame{scope: o.childScope, parent: o.ID})
		case <-o.ctx.Done():
		}
	}
	for _, o := range s.nested {
		select {
		case <-o.below.released:
		case <-o.ctx.Done():
		}
	}
	s.nested = nil
	return context.Cause(s.parent.ctx)
}

// Checkpoint waits until the children sent so far are resolved, as
// Client.Checkpoint does for documents.
func (s *Scope) Checkpoint(id string) error {
	parent := s.parent
	if parent.childScope == 0 { // a checkpoint in the root scope would wait for the parent
		s.running.Wait()
		return context.Cause(parent.ctx)
	}
	select {
	case <-parent.opened:
		return s.c.checkpoint(parent.ctx, parent.below, id)
	case <-parent.ctx.Done():
		return context.Cause(parent.ctx)
	}
}
