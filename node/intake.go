package node

import (
	"context"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node/internal/catalog"
)

// Intake takes in blocks that came by some way of the caller's own, and keeps them
// from GC until it is closed. Its methods are safe for concurrent use.
type Intake struct {
	node *Node
	job  *blockstore.Job
}

// Intake starts one. The caller closes it before it closes the node.
//
// Deprecated: It is for the tswap program's doors, and keeps working. Use Add or ImportCAR.
func (n *Node) Intake() *Intake { return &Intake{node: n, job: n.store.Begin()} }

// Put stores data, which the caller has verified to be block c, and serves it.
func (in *Intake) Put(c cid.Cid, data []byte) error { return in.job.Write(c, data) }

// Keep reports whether the node holds block c, and if so makes it as if it had
// been Put: one held only in place is copied into the repo.
func (in *Intake) Keep(c cid.Cid) (bool, error) {
	stored, err := in.job.Stored(c)
	if stored || err != nil {
		return stored, err
	}
	data, err := in.job.Read(c, nil)
	if err != nil {
		return false, nil // whatever is wrong with the user's file, the block is wanted
	}
	return true, in.job.Write(c, data)
}

// Pin makes the blocks durable, pins root and announces it. The caller must have
// Put or kept every block beneath root.
func (in *Intake) Pin(ctx context.Context, root cid.Cid, name string) error {
	if err := catalog.CheckName(name); err != nil {
		return err
	}
	_, leave, err := in.node.calls.Enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	return in.node.pins.Add(blockstore.Pin{CID: root, Name: name})
}

// Close gives what is not pinned up to GC.
func (in *Intake) Close() { in.job.End() }
