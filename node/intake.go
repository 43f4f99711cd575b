package node

import (
	"context"
	"log/slog"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
)

// Logger returns what the node logs to.
func (n *Node) Logger() *slog.Logger { return n.cfg.Log }

// Intake takes in blocks that came by some way of the caller's own, and keeps them
// from GC until it is closed. Its methods are safe for concurrent use.
type Intake struct {
	n   *Node
	job *blockstore.Job
}

// Intake starts one. The caller closes it before it closes the node.
func (n *Node) Intake() *Intake { return &Intake{n, n.store.Begin()} }

// Put stores data, which the caller has verified to be block c, and serves it.
func (in *Intake) Put(c cid.Cid, data []byte) error {
	err := in.job.Write(c, data)
	if err == nil {
		in.n.provider.Stored(c)
	}
	return err
}

// Keep reports whether the node holds block c, and if so makes it as if it had
// been Put: one held only in place is copied into the repo.
func (in *Intake) Keep(c cid.Cid) (bool, error) {
	if stored, err := in.job.Stored(c); stored || err != nil {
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
	if err := checkPinName(name); err != nil {
		return err
	}
	_, leave, err := in.n.enter(ctx)
	if err != nil {
		return err
	}
	defer leave()
	return in.n.pin(blockstore.Pin{CID: root, Name: name})
}

// Close gives what is not pinned up to GC.
func (in *Intake) Close() { in.job.End() }
