package node

import (
	"context"

	"github.com/tensorswap/tswap/node/internal/collect"
)

// Collected is what GC did.
type Collected struct {
	// Blocks and Bytes count what was removed from the repo.
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// References counts the blocks in the user's files that the node no longer
	// serves. The files are untouched.
	References int64 `json:"references"`
	// FreedBytes is by how much the repo's files shrank, and DiskBytes what they
	// take now.
	FreedBytes int64 `json:"freed_bytes"`
	DiskBytes  int64 `json:"disk_bytes"`
}

// GC removes what no pin or running call needs, and returns the space to the file
// system. The node goes on serving meanwhile, and the disk may be full. If a pin
// lacks a block that may have links, GC removes nothing and names that pin.
func (n *Node) GC(ctx context.Context) (Collected, error) {
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Collected{}, err
	}
	defer leave()
	result, err := collect.Now(ctx, n.store)
	return Collected(result), err
}
