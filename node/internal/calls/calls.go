// Package calls tracks the calls that are running on a node, so that closing the node
// can stop them and wait for them before it closes the store.
package calls

import (
	"context"
	"sync"

	"github.com/tensorswap/tswap/session"
)

// Group is the calls of one node. It is safe for concurrent use.
type Group struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu      sync.Mutex // keeps Enter from adding to running once Close waits for it
	running sync.WaitGroup
}

// NewGroup returns a group that is open.
func NewGroup() *Group {
	g := new(Group)
	g.ctx, g.cancel = context.WithCancelCause(context.Background())
	return g
}

// Context returns a context that ends when Close is called.
func (g *Group) Context() context.Context { return g.ctx }

// Enter starts a call, or fails with session.ErrClosed. The call's context ends when
// Close is called, and Close waits for leave. Calling leave again does nothing.
func (g *Group) Enter(ctx context.Context) (_ context.Context, leave func(), err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.ctx.Err() != nil {
		return nil, nil, session.ErrClosed
	}
	g.running.Add(1)
	ctx, cancel := context.WithCancelCause(ctx)
	unwatch := context.AfterFunc(g.ctx, func() { cancel(session.ErrClosed) })
	leave = sync.OnceFunc(func() {
		unwatch()
		cancel(nil)
		g.running.Done()
	})
	return ctx, leave, nil
}

// Close ends every call's context with session.ErrClosed, and waits for all to leave.
func (g *Group) Close() {
	g.mu.Lock()
	g.cancel(session.ErrClosed)
	g.mu.Unlock()
	g.running.Wait()
}
