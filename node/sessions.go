package node

import (
	"context"

	"github.com/tensorswap/tswap/session"
)

// Sessions lists the last few fetches that ended, then those that are running.
func (n *Node) Sessions() []session.Info { return append([]session.Info{}, n.exchange.Sessions()...) }

// PauseSession stops a fetch from asking for more. Its timeout stands still.
func (n *Node) PauseSession(id uint64) error { return n.exchange.Pause(id) }

// ResumeSession undoes PauseSession.
func (n *Node) ResumeSession(id uint64) error { return n.exchange.Resume(id) }

// CancelSession makes a fetch fail with session.ErrCancelled. Its progress is kept.
func (n *Node) CancelSession(id uint64) error { return n.exchange.Cancel(id) }

// Watch returns the events of all fetches until ctx ends or the node closes. A
// reader that falls far behind loses events, and never slows a transfer.
func (n *Node) Watch(ctx context.Context) <-chan session.Event { return n.exchange.Watch(ctx) }
