package catalog

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// sharedKey starts the key under which the store remembers that a pin is shared.
const sharedKey = "shared/"

// Shared is the pins that the user is sharing by hand, with all their blocks. It is safe
// for concurrent use.
type Shared struct {
	store *blockstore.Store

	mu    sync.RWMutex
	roots map[cid.Cid]map[string]struct{} // the multihashes under each
}

// NewShared returns a set that is empty until Load.
func NewShared(store *blockstore.Store) *Shared {
	return &Shared{store: store, roots: map[cid.Cid]map[string]struct{}{}}
}

// Has reports whether c is a block of something that is shared.
func (s *Shared) Has(c cid.Cid) bool {
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, blocks := range s.roots {
		if _, has := blocks[dag.Multihash(c)]; has {
			return true
		}
	}
	return false
}

// Add shares a pinned root, durably, until Remove.
func (s *Shared) Add(ctx context.Context, root cid.Cid) error {
	if err := s.store.SetMeta(sharedKey+root.String(), []byte{1}); err != nil {
		return err
	}
	return s.list(ctx, root)
}

// Remove stops sharing root, if it is shared.
func (s *Shared) Remove(root cid.Cid) error {
	s.mu.Lock()
	delete(s.roots, root)
	s.mu.Unlock()
	key := sharedKey + root.String()
	if _, err := s.store.Meta(key); errors.Is(err, blockstore.ErrNotFound) {
		return nil
	}
	return s.store.SetMeta(key, nil)
}

// Load takes in what earlier runs shared and is still pinned.
func (s *Shared) Load(ctx context.Context, log *slog.Logger) {
	keys, err := s.store.MetaKeys(sharedKey)
	for _, key := range keys {
		root, decodeErr := cid.Decode(strings.TrimPrefix(key, sharedKey))
		if decodeErr != nil {
			continue
		}
		if _, pinErr := s.store.PinOf(root); pinErr == nil {
			err = errors.Join(err, s.list(ctx, root))
		}
	}
	if err != nil && ctx.Err() == nil {
		log.Warn("some of what is shared is held to the limit for strangers", "err", err)
	}
}

// list finds the blocks under root. It reads no leaf.
func (s *Shared) list(ctx context.Context, root cid.Cid) error {
	blocks := map[string]struct{}{}
	walk := blockstore.Walk{ForgetLeaves: true, Visit: func(l blockstore.Link) ([]blockstore.Link, error) {
		blocks[dag.Multihash(l.CID)] = struct{}{}
		if l.CID.Type() == cid.Raw || dag.TooSmallForLinks(l) {
			return nil, nil
		}
		block, err := s.store.Read(l.CID, nil)
		if err != nil {
			return nil, nil // what cannot be read cannot be served
		}
		if node, err := dag.Decode(l.CID, block); err == nil {
			return node.Links, nil
		}
		return nil, nil
	}}
	if err := walk.From(ctx, root); err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.roots[root] = blocks
	return nil
}
