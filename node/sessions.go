package node

import (
	"context"

	"github.com/tensorswap/tswap/session"
)

// Sessions lists the last few fetches that ended, then those that are running.
func (n *Node) Sessions() []session.Info {
	return append([]session.Info{}, n.net.Exchange.Sessions()...)
}

// PauseSession stops a fetch from asking for more. Its timeout stands still.
func (n *Node) PauseSession(id uint64) error { return n.net.Exchange.Pause(id) }

// ResumeSession undoes PauseSession.
func (n *Node) ResumeSession(id uint64) error { return n.net.Exchange.Resume(id) }

// CancelSession makes a fetch fail with session.ErrCancelled. Its progress is kept.
func (n *Node) CancelSession(id uint64) error { return n.net.Exchange.Cancel(id) }

// Watch returns the events of all fetches until ctx ends or the node closes. A
// reader that falls far behind loses events, and never slows a transfer.
func (n *Node) Watch(ctx context.Context) <-chan session.Event { return n.net.Exchange.Watch(ctx) }

// TensorMap returns how far each tensor of a listed fetch has got.
func (n *Node) TensorMap(id uint64) []session.Cell { return n.net.Exchange.TensorMap(id) }

// Traffic counts the blocks that a node has moved since it started.
type Traffic struct {
	session.Totals
	BlocksSent int64 `json:"blocks_sent"`
	// BytesSent is their plain size.
	BytesSent int64 `json:"bytes_sent"`
	// The limits are those of the node's Config.
	UploadLimit   int64 `json:"upload_limit"`
	DownloadLimit int64 `json:"download_limit"`
}

// Traffic returns the counts so far.
func (n *Node) Traffic() Traffic {
	t := Traffic{Totals: n.net.Exchange.Totals(), UploadLimit: n.cfg.UploadLimit, DownloadLimit: n.cfg.DownloadLimit}
	t.BlocksSent, t.BytesSent = n.net.Provider.Sent()
	return t
}
