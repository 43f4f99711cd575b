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
//
// A fetch also asks the gateway whose URL its ref is, unless it is HeldOnly or for
// [Node.OpenBundle]. So do not pass a stranger's URL as a ref.
package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node/internal/calls"
	"github.com/tensorswap/tswap/node/internal/catalog"
	"github.com/tensorswap/tswap/node/internal/check"
	"github.com/tensorswap/tswap/node/internal/collect"
	"github.com/tensorswap/tswap/node/internal/download"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/gradient"
	"github.com/tensorswap/tswap/node/internal/peering"
)

// Node is a running node. Its methods are safe for concurrent use.
type Node struct {
	cfg   Config
	repo  repo.Dir
	calls *calls.Group
	store *blockstore.Store

	// Each part stands on those above it.
	shared     *catalog.Shared
	net        *peering.Network
	pins       *catalog.Pins
	names      *catalog.Names
	fetcher    *fetch.Fetcher
	downloader *download.Downloader
	checker    *check.Checker
	gradients  *gradient.Exchange

	awaitCollector func() // nil without a StorageLimit
	closeOnce      func() error
}

// New opens the repo, or makes it, and starts a node on it. It fails with
// ErrLocked if another node has the repo.
func New(cfg Config) (*Node, error) {
	cfg, netConfig, err := cfg.complete()
	if err != nil {
		return nil, err
	}
	n := &Node{cfg: cfg, calls: calls.NewGroup()}
	n.closeOnce = sync.OnceValue(n.close)
	if err := n.openRepo(); err != nil {
		return nil, err
	}
	if err := n.start(netConfig); err != nil {
		_ = n.Close()
		return nil, err
	}
	return n, nil
}

func (n *Node) openRepo() error {
	dir, err := filepath.Abs(n.cfg.Repo)
	if err != nil {
		return err
	}
	n.repo = repo.Dir(dir)
	if err := n.repo.Create(); err != nil {
		return err
	}
	n.store, err = blockstore.Open(n.repo.Store(), blockstore.Options{})
	if err != nil {
		return fmt.Errorf("open the repo %s: %w", dir, err)
	}
	return nil
}

// start builds the node's parts on its store, and takes it onto the network.
func (n *Node) start(netConfig peering.Config) (err error) {
	n.shared = catalog.NewShared(n.store)
	if n.cfg.StrangerLimit == 0 {
		netConfig.Exempt = n.shared.Has
	}
	n.net, err = peering.New(netConfig, n.repo, n.store)
	if err != nil {
		return err
	}
	n.pins = catalog.NewPins(n.calls, n.store, n.cfg.Log)
	n.names = &catalog.Names{Calls: n.calls, Store: n.store, Net: n.net, Pins: n.pins, DNSServer: n.cfg.DNSServer}
	n.fetcher = &fetch.Fetcher{Calls: n.calls, Store: n.store, Net: n.net}
	n.downloader = &download.Downloader{Store: n.store, Fetcher: n.fetcher, Pins: n.pins, Repo: string(n.repo)}
	n.checker = &check.Checker{Store: n.store, Fetcher: n.fetcher}
	n.gradients = gradient.NewExchange(n.fetcher, n.repo.Gradients(), cmp.Or(n.cfg.GradientInbox, DefaultGradientInbox))
	if n.cfg.StorageLimit > 0 {
		n.awaitCollector = collect.KeepUnder(n.calls.Context(), n.store, n.cfg.StorageLimit, n.cfg.Transient, n.cfg.Log)
	}
	if err := n.net.Listen(n.gradients); err != nil {
		return err
	}
	if !n.net.Resident() {
		return nil
	}
	n.loadShared()
	if err := n.net.Join(); err != nil {
		return err
	}
	if n.whySilent() == "" {
		n.pins.StartAnnouncing(n.net.Router, n.cfg.AnnounceInterval)
	}
	n.net.Router.Republish(n.names.Renew)
	return nil
}

// loadShared lists, in the background, what earlier runs shared.
func (n *Node) loadShared() {
	ctx, leave, err := n.calls.Enter(context.Background())
	if err != nil {
		return
	}
	go func() {
		defer leave()
		n.shared.Load(ctx, n.cfg.Log)
	}()
}

// whySilent says why the node announces nothing, or returns "".
func (n *Node) whySilent() string {
	switch {
	case n.cfg.NoAnnounce:
		return "the setting announce is false"
	case n.cfg.Network == Public && len(n.cfg.Allow) > 0 && !n.net.Host.Keyed():
		return "that would tell the CIDs to peers that are not on the allow-list"
	}
	return ""
}

// Close stops every call in progress with ErrClosed, leaves the network and
// closes the repo. It may be called again.
func (n *Node) Close() error { return n.closeOnce() }

func (n *Node) close() error {
	n.calls.Close()
	if n.awaitCollector != nil {
		n.awaitCollector()
	}
	var netErr error
	if n.net != nil {
		netErr = n.net.Close()
	}
	return errors.Join(netErr, n.store.Close())
}

// Blockstore returns the node's store, which closes with the node.
func (n *Node) Blockstore() *blockstore.Store { return n.store }

// Repo returns the absolute path of the node's repo.
func (n *Node) Repo() string { return string(n.repo) }

// Logger returns what the node logs to.
//
// Deprecated: It is for the tswap program's own use, and keeps working. Keep Config.Log.
func (n *Node) Logger() *slog.Logger { return n.cfg.Log }

// convert returns f of each value. The result is never nil, so that it is a list in JSON.
func convert[From, To any](values []From, f func(From) To) []To {
	converted := make([]To, len(values))
	for i, v := range values {
		converted[i] = f(v)
	}
	return converted
}
