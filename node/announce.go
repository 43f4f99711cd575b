package node

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/session"
)

const (
	// downloadKey starts the key under which the store remembers a finished download.
	downloadKey = "announce/"
	// maxAnnounced is how many files and folders of one root are announced. The
	// rest are found through the root.
	maxAnnounced = 2048
)

// announce tells the network that the node now holds root: at once if the node
// is resident, and otherwise when one next runs on the repo. It waits for no peer.
func (n *Node) announce(root cid.Cid) {
	if err := n.remember(root); err != nil {
		n.cfg.Log.Warn("a download will not be announced after a restart", "cid", root, "err", err)
	}
	if n.announcer != nil {
		n.announcer.Add(root)
	}
}

// remember records a root unless a pin does, so that unpinning ends its announcements.
func (n *Node) remember(root cid.Cid) error {
	key := downloadKey + root.String()
	if _, err := n.store.Meta(key); err == nil {
		return nil
	}
	pins, err := n.store.Pins()
	if err != nil || slices.ContainsFunc(pins, func(p blockstore.Pin) bool { return p.CID == root }) {
		return err
	}
	return n.store.SetMeta(key, []byte{1})
}

// whySilent says why the node announces nothing, or returns "".
func (n *Node) whySilent() string {
	switch {
	case n.cfg.NoAnnounce:
		return "the setting announce is false"
	case n.cfg.Network == Public && len(n.cfg.Allow) > 0 && !n.host.Keyed():
		return "that would tell the CIDs to peers that are not on the allow-list"
	}
	return ""
}

// catalogue lists what a node announces.
type catalogue struct{ n *Node }

// Roots returns the pins, and the downloads whose root block is still held. It
// forgets the other downloads.
func (c catalogue) Roots(ctx context.Context) (roots []cid.Cid) {
	ctx, leave, err := c.n.enter(ctx)
	if err != nil {
		return nil
	}
	defer leave()
	store := c.n.store
	pins, pinsErr := store.Pins()
	for _, p := range slices.Backward(pins) {
		roots = append(roots, p.CID)
	}
	keys, err := store.MetaKeys(downloadKey)
	for _, key := range keys {
		root, bad := cid.Decode(strings.TrimPrefix(key, downloadKey))
		if bad != nil {
			continue
		}
		if held, unknown := store.Has(ctx, root); held {
			roots = append(roots, root)
		} else if unknown == nil {
			err = errors.Join(err, store.SetMeta(key, nil))
		}
	}
	if err := errors.Join(pinsErr, err); err != nil {
		c.n.cfg.Log.Warn("could not list all that is to be announced", "err", err)
	}
	return roots
}

// Entries returns the files and folders beneath a root, and none of their chunks.
func (c catalogue) Entries(ctx context.Context, root cid.Cid) (entries []cid.Cid) {
	ctx, leave, err := c.n.enter(ctx)
	if err != nil {
		return nil
	}
	defer leave()
	job := c.n.store.Begin()
	defer job.End()
	f := c.n.offline(ctx, address.Ref{Root: root}, job)
	defer f.End(nil)
	top, err := f.resolve()
	if err != nil || !top.IsDir() {
		return nil
	}
	var mu sync.Mutex
	// What is missing from the store is simply not announced.
	_ = f.Walk(top, session.Tree{
		Want: func(_ string, l dag.Link) bool {
			held, _ := c.n.store.Has(ctx, l.CID)
			_, inline := dag.Inline(l.CID)
			mu.Lock()
			defer mu.Unlock()
			if !held || inline || len(entries) >= maxAnnounced {
				return false
			}
			entries = append(entries, l.CID)
			return l.CID.Type() != cid.Raw
		},
		Visit: func(session.Entry) error { return nil },
	})
	return entries
}
