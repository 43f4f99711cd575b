package node

import (
	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/session"
)

// Errors to match with errors.Is. A path that is not in a DAG matches
// fs.ErrNotExist, and an output that is in the way fs.ErrExist.
var (
	// ErrInvalid means that an argument is malformed, or at odds with another.
	ErrInvalid = failure.ErrInvalid
	// ErrUnavailable means that no peer gave a block in time. What had arrived is
	// kept, so the same call goes on from there.
	ErrUnavailable = session.ErrUnavailable
	// ErrNotFile means that Open was given a folder or a symlink.
	ErrNotFile = failure.ErrNotFile
	// ErrLocked means that another node has the repo open.
	ErrLocked = blockstore.ErrLocked
	// ErrClosed means that the node has been closed.
	ErrClosed = session.ErrClosed
)
