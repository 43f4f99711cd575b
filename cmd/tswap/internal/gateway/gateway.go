// Package gateway serves a node's content at /ipfs/CID, as an IPFS HTTP gateway.
//
// The protocol is boxo's work. This package gives boxo its blocks: each request has
// one fetch of its own, which ends with the request, and every block is verified by
// the node before boxo sees it.
package gateway

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ipfs/boxo/blockservice"
	"github.com/ipfs/boxo/blockstore"
	"github.com/ipfs/boxo/gateway"
	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	"github.com/ipfs/go-datastore"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/node"
)

const (
	// maxRequests is how many are answered at once; more get 429.
	maxRequests = 256
	// blocksAhead is how many blocks one request fetches at a time.
	blocksAhead = 16
)

// New returns the gateway's handler, which fetches as policy allows.
func New(n *node.Node, policy web.Policy) (http.Handler, error) {
	// boxo's block store is empty, so that every block comes through the request's own
	// fetch, which looks in the node's store first.
	empty := emptyStore{blockstore.NewBlockstore(datastore.NewNullDatastore()), n}
	backend, err := gateway.NewBlocksBackend(blockservice.New(empty, requestExchange{}))
	if err != nil {
		return nil, err
	}
	handler := gateway.NewHandler(gateway.Config{
		DeserializedResponses: true,
		NoDNSLink:             true,
		DisableHTMLErrors:     true,
		MaxConcurrentRequests: maxRequests,
		MetricsRegistry:       prometheus.NewRegistry(),
	}, backend)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		path, ok := strings.CutPrefix(r.URL.Path, "/ipfs/")
		if !ok {
			http.NotFound(w, r)
			return
		}
		root, _, _ := strings.Cut(path, "/")
		o := policy.FetchOptions()
		o.HeldOnly = o.HeldOnly || r.Header.Get("Cache-Control") == "only-if-cached"
		f := &requestFetch{
			heldOnly: o.HeldOnly,
			open:     sync.OnceValues(func() (*node.DAG, error) { return n.OpenDAG(r.Context(), root, o) }),
		}
		defer f.close()
		handler.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), fetchKey{}, f)))
		// An archive has no length, and boxo ends one that lacks a block as if it were whole.
		// Breaking the connection is the only way left to tell the client.
		if f.failed.Load() && isArchive(w.Header().Get("Content-Type")) {
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		}
	}), nil
}

func isArchive(contentType string) bool {
	return strings.HasPrefix(contentType, "application/vnd.ipld.car") || strings.HasPrefix(contentType, "application/x-tar")
}

// emptyStore returns no block, but its Has says what the node holds.
type emptyStore struct {
	blockstore.Blockstore
	n *node.Node
}

func (h emptyStore) Has(ctx context.Context, c cid.Cid) (bool, error) {
	return h.n.Blockstore().Has(ctx, c)
}

// fetchKey is the context key of a request's requestFetch.
type fetchKey struct{}

// requestFetch is a request's fetch, which starts when its first block is needed.
type requestFetch struct {
	heldOnly bool
	open     func() (*node.DAG, error)
	opened   atomic.Pointer[node.DAG]
	// failed is set once a block that was needed could not be had.
	failed atomic.Bool
}

func (f *requestFetch) close() {
	if dag := f.opened.Load(); dag != nil {
		_ = dag.Close()
	}
}

// requestExchange fetches through the requestFetch in its caller's context.
type requestExchange struct{}

func (requestExchange) GetBlock(ctx context.Context, c cid.Cid) (blocks.Block, error) {
	f, ok := ctx.Value(fetchKey{}).(*requestFetch)
	if !ok {
		return nil, ipld.ErrNotFound{Cid: c}
	}
	dag, err := f.open()
	var data []byte
	if err == nil {
		f.opened.Store(dag)
		data, err = dag.Block(c)
	}
	if err != nil && ctx.Err() == nil {
		f.failed.Store(true)
	}
	switch {
	case err == nil:
		return blocks.NewBlockWithCid(data, c)
	case f.heldOnly && errors.Is(err, node.ErrUnavailable):
		return nil, ipld.ErrNotFound{Cid: c}
	}
	return nil, gateway.NewErrorStatusCode(err, web.SiteStatus(err))
}

func (x requestExchange) GetBlocks(ctx context.Context, cids []cid.Cid) (<-chan blocks.Block, error) {
	out := make(chan blocks.Block)
	go func() {
		defer close(out)
		g, ctx := errgroup.WithContext(ctx)
		g.SetLimit(blocksAhead)
		for _, c := range cids {
			g.Go(func() error {
				b, err := x.GetBlock(ctx, c)
				if err == nil {
					select {
					case out <- b:
					case <-ctx.Done():
					}
				}
				return err
			})
		}
		_ = g.Wait() // the caller sees that blocks are missing
	}()
	return out, nil
}

func (requestExchange) NotifyNewBlocks(context.Context, ...blocks.Block) error { return nil }
func (requestExchange) Close() error                                           { return nil }
