package node

import (
	"context"
	"sync"

	"github.com/ipfs/go-cid"
)

// DAG fetches single blocks, of any codec, from the peers that have one root. It
// is safe for concurrent use.
type DAG struct {
	fetch   *fetch
	release func()
}

// OpenDAG starts a fetch whose peers are looked for by ref's root. It stays usable
// until it is closed, ctx ends or a block is not to be had. It keeps nothing.
func (n *Node) OpenDAG(ctx context.Context, ref string, o FetchOptions) (*DAG, error) {
	f, err := n.begin(ctx, "read", ref, o, keepsNothing)
	if err != nil {
		return nil, err
	}
	return &DAG{f, f.endWithSession()}, nil
}

// Block returns a verified block.
func (d *DAG) Block(c cid.Cid) ([]byte, error) {
	block, err := d.fetch.Block(c)
	return block, d.fetch.explain(err)
}

// Close stops the fetch.
func (d *DAG) Close() error {
	d.release()
	return nil
}

// endWithSession is for a fetch that outlives the call that began it. It returns
// the function that ends it, which also runs by itself when the session stops: a
// fetch that nobody closes must not keep the node from closing.
func (f *fetch) endWithSession() func() {
	release := sync.OnceFunc(func() { _ = f.end(context.Cause(f.Context())) })
	context.AfterFunc(f.Context(), release)
	return release
}
