package node

import (
	"context"
	"fmt"
	"io"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node/internal/car"
	"github.com/tensorswap/tswap/node/internal/catalog"
	"github.com/tensorswap/tswap/node/internal/failure"
)

// ImportOptions adjusts ImportCAR.
type ImportOptions struct {
	// Name names the pins.
	Name string `json:"name,omitempty"`
	// NoPin stores the blocks and pins nothing, as suits a CAR that holds only a
	// part of its DAG. They stay until they are collected.
	NoPin bool `json:"no_pin,omitempty"`
}

// Imported is what ImportCAR did.
type Imported struct {
	Roots  []string `json:"roots"`
	Blocks int64    `json:"blocks"`
	Bytes  int64    `json:"bytes"`
}

// ImportCAR verifies and stores the blocks of a CAR, of version 1 or 2, and pins its
// roots. It pins none unless the node then holds all that they lead to. When it
// returns, that is durable.
func (n *Node) ImportCAR(ctx context.Context, r io.Reader, o ImportOptions) (Imported, error) {
	if err := catalog.CheckName(o.Name); err != nil {
		return Imported{}, err
	}
	if o.NoPin && o.Name != "" {
		return Imported{}, failure.Invalid("--name names a pin, so it cannot go with --no-pin")
	}
	job := n.store.Begin()
	defer job.End()
	// Nothing can interrupt a read of r, so Close does not wait for this part. A closed
	// store refuses its writes.
	contents, importErr := car.Import(ctx, r, job)
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Imported{}, err
	}
	defer leave()
	if importErr == nil {
		importErr = n.keepImported(ctx, job, contents.Roots, o)
	}
	if importErr != nil {
		return Imported{}, fmt.Errorf("import the CAR: %w", importErr)
	}
	return Imported{Roots: convert(contents.Roots, cid.Cid.String), Blocks: contents.Blocks, Bytes: contents.Bytes}, nil
}

// keepImported makes the blocks of job durable, and pins roots unless o says not to.
func (n *Node) keepImported(ctx context.Context, job *blockstore.Job, roots []cid.Cid, o ImportOptions) error {
	if o.NoPin || len(roots) == 0 {
		return n.store.Sync()
	}
	if err := car.Complete(ctx, job, roots); err != nil {
		return err
	}
	for _, root := range roots {
		if err := n.pins.Add(blockstore.Pin{CID: root, Name: o.Name}); err != nil {
			return err
		}
	}
	return nil
}

// ExportCAR writes all that ref leads to as a CAR of version 1: depth first, and each
// block once. ref may also be a pin's name. What the node lacks, it fetches and keeps
// until that is collected.
func (n *Node) ExportCAR(ctx context.Context, ref string, w io.Writer, o FetchOptions) error {
	resolved, _, err := n.names.ResolveOrPin(ctx, ref)
	if err != nil {
		return err
	}
	f, err := n.fetcher.Start(ctx, resolved, o.reading("export"))
	if err != nil {
		return err
	}
	return car.Export(f, w)
}
