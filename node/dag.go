package node

import (
	"context"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/node/internal/fetch"
)

// DAG fetches single blocks, of any codec, from the peers that have one root. It
// is safe for concurrent use.
type DAG struct {
	fetch  *fetch.Fetch
	finish func() error
}

// OpenDAG starts a fetch whose peers are looked for by ref's root. It stays usable
// until it is closed, ctx ends or a block is not to be had. It keeps nothing.
func (n *Node) OpenDAG(ctx context.Context, ref string, o FetchOptions) (*DAG, error) {
	f, err := n.startFetch(ctx, ref, o.reading("read"))
	if err != nil {
		return nil, err
	}
	return &DAG{fetch: f, finish: f.FinishWithSession()}, nil
}

// Block returns a verified block.
func (d *DAG) Block(c cid.Cid) ([]byte, error) {
	block, err := d.fetch.Block(c)
	return block, d.fetch.Explain(err)
}

// Close stops the fetch.
func (d *DAG) Close() error {
	_ = d.finish() // Block has returned any error
	return nil
}
