// Package node is tswap as a library: a node that adds models, serves them, and
// fetches them by CID.
//
// A [Node] owns a repo, and joins a block store, a libp2p host, the wires, the
// fetcher and the provider. From [New] until [Node.Close] it serves all that it
// holds, what it has fetched included. Every byte that it returns has been
// checked against its CID.
//
// Wherever a method takes a ref, that is CID[/path], /ipfs/…, ipfs://…, /ipns/…,
// ipns://… or a gateway URL. A peer's address is a multiaddr that ends in /p2p/ID,
// or the URL of a trustless gateway.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node/internal/inbox"
	"github.com/tensorswap/tswap/node/internal/p2p"
	"github.com/tensorswap/tswap/node/internal/routing"
	"github.com/tensorswap/tswap/node/internal/trustless"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

// strayPeriod is how long after a crash peers may still be answering the wants
// of the process that died: until they notice that its connections are dead.
const strayPeriod = time.Minute

// Node is a running node. Its methods are safe for concurrent use.
type Node struct {
	cfg        Config
	repo       repo.Dir
	store      *blockstore.Store
	host       *p2p.Host
	peers      peerscore.Table
	provider   *provider.Provider
	exchange   *session.Exchange
	tensorswap *tensorswap.Wire
	bitswap    *bitswap.Wire
	gateways   *trustless.Wire
	router     *routing.Router
	announcer  *routing.Announcer // nil if the node announces nothing
	inbox      *inbox.Inbox
	naming     sync.Mutex // held while the node's name changes

	// ctx ends when Close is called, which then waits for calls.
	ctx     context.Context
	cancel  context.CancelCauseFunc
	mu      sync.Mutex
	calls   sync.WaitGroup
	closers []func() error // run last first
	closed  func() error
}

// New opens the repo, or makes it, and starts a node on it. It fails with
// ErrLocked if another node has the repo.
func New(cfg Config) (_ *Node, err error) {
	cfg, addrs, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg}
	n.ctx, n.cancel = context.WithCancelCause(context.Background())
	n.closed = sync.OnceValue(n.close)
	defer func() {
		if err != nil {
			_ = n.Close()
		}
	}()
	if err := n.openRepo(); err != nil {
		return nil, err
	}
	if err := n.startHost(addrs); err != nil {
		return nil, err
	}
	n.startWires(addrs.named)
	n.startCollector()
	switch {
	case cfg.Offline:
	case len(addrs.listen) > 0:
		err = n.host.Listen(addrs.listen)
	default:
		err = n.host.ListenAnywhere(!cfg.Transient)
	}
	if err == nil {
		err = n.join()
	}
	return n, err
}

func (n *Node) onClose(f func() error) { n.closers = append(n.closers, f) }

func (n *Node) openRepo() error {
	dir, err := filepath.Abs(n.cfg.Repo)
	if err != nil {
		return err
	}
	n.repo = repo.Dir(dir)
	if err := n.repo.Create(); err != nil {
		return err
	}
	if n.store, err = blockstore.Open(n.repo.Store(), blockstore.Options{}); err != nil {
		return fmt.Errorf("open the repo %s: %w", dir, err)
	}
	n.onClose(n.store.Close)
	n.inbox = inbox.New(n.repo.Gradients(), cmp.Or(n.cfg.GradientInbox, DefaultGradientInbox))
	return nil
}

func (n *Node) startWires(named []peer.AddrInfo) {
	n.provider = provider.New(provider.Config{
		Store:       n.store,
		Peers:       &n.peers,
		UploadLimit: n.cfg.UploadLimit,
		PeerLimit: func(id peer.ID, remote ma.Multiaddr) int64 {
			if n.host.Stranger(id, remote) {
				return max(n.cfg.StrangerLimit, 0)
			}
			return 0
		},
		Addrs: n.host.ListenAddrsOf,
		Log:   n.cfg.Log,
	})
	fetching := session.Config{
		Dial:           n.dial,
		Peers:          &n.peers,
		Provider:       n.provider,
		Introduced:     n.host.Introduced,
		Banned:         n.banned,
		Strategy:       n.cfg.Strategy,
		RequestTimeout: n.cfg.RequestTimeout,
		DownloadLimit:  n.cfg.DownloadLimit,
	}
	if !n.cfg.Offline {
		fetching.Neighbours = func() []peer.AddrInfo { return n.host.Neighbours(protocols()) }
		fetching.Find = n.router.Find
		if crashed := n.repo.MarkOnline(); crashed {
			fetching.ExcuseStraysUntil = time.Now().Add(strayPeriod)
		}
		n.onClose(func() error { n.repo.MarkOffline(); return nil })
	}
	n.exchange = session.NewExchange(fetching)
	n.tensorswap = tensorswap.New(n.host, tensorswap.Config{
		Server: n.provider, Receiver: n.exchange.Receiver(), Compression: n.cfg.Compression, Log: n.cfg.Log,
		Inbox: gradientInbox{n, named}, Limited: n.cfg.UploadLimit > 0,
	})
	n.bitswap = bitswap.New(n.host, bitswap.Config{Server: n.provider, Receiver: n.exchange.Receiver(), Log: n.cfg.Log})
	n.gateways = trustless.New(n.exchange.Receiver(), userAgent())
	n.onClose(func() error {
		n.exchange.Close()
		n.gateways.Close()
		// Closing the connections first frees any stream that is stuck in a write.
		err := n.host.Network().Close()
		n.tensorswap.Close()
		n.bitswap.Close()
		return errors.Join(err, n.router.Close())
	})
}

// enter starts a call that uses the store. Its context ends when the node
// closes, and Close waits for leave.
func (n *Node) enter(ctx context.Context) (_ context.Context, leave func(), err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ctx.Err() != nil {
		return nil, nil, ErrClosed
	}
	n.calls.Add(1)
	ctx, cancel := context.WithCancelCause(ctx)
	stop := context.AfterFunc(n.ctx, func() { cancel(ErrClosed) })
	return ctx, sync.OnceFunc(func() { stop(); cancel(nil); n.calls.Done() }), nil
}

// Close stops every call in progress with ErrClosed, leaves the network and
// closes the repo. It may be called again.
func (n *Node) Close() error { return n.closed() }

func (n *Node) close() (err error) {
	n.mu.Lock()
	n.cancel(ErrClosed)
	n.mu.Unlock()
	n.calls.Wait()
	for i := len(n.closers) - 1; i >= 0; i-- {
		err = errors.Join(err, n.closers[i]())
	}
	return err
}
