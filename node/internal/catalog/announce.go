package catalog

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/node/internal/routing"
)

const (
	// downloadKey starts the key under which the store remembers a finished download.
	downloadKey = "announce/"
	// maxAnnounced is how many files and folders of one root are announced. The rest are
	// found through the root.
	maxAnnounced = 2048
)

// StartAnnouncing has router announce all that the node holds, now and at each interval.
func (p *Pins) StartAnnouncing(router *routing.Router, interval time.Duration) {
	p.announcer = router.Announce(p, interval)
}

// Pending returns how many CIDs wait to be announced, and whether the node announces at all.
func (p *Pins) Pending() (count int, announcing bool) {
	if p.announcer == nil {
		return 0, false
	}
	return p.announcer.Pending(), true
}

// Announce tells the network that the node now holds root: at once if the node announces,
// and otherwise when one that does next runs on the repo. It waits for no peer.
func (p *Pins) Announce(root cid.Cid) {
	if err := p.rememberDownload(root); err != nil {
		p.log.Warn("a download will not be announced after a restart", "cid", root, "err", err)
	}
	if p.announcer != nil {
		p.announcer.Add(root)
	}
}

// rememberDownload records root unless it is pinned, so that unpinning a root is enough to
// end its announcements.
func (p *Pins) rememberDownload(root cid.Cid) error {
	key := downloadKey + root.String()
	if _, err := p.store.Meta(key); err == nil {
		return nil
	}
	pins, err := p.store.Pins()
	if err != nil {
		return err
	}
	if slices.ContainsFunc(pins, func(pin blockstore.Pin) bool { return pin.CID == root }) {
		return nil
	}
	return p.store.SetMeta(key, []byte{1})
}

// Roots returns what is to be announced: the pins, newest first, and then the downloads.
func (p *Pins) Roots(ctx context.Context) (roots []cid.Cid) {
	ctx, leave, err := p.calls.Enter(ctx)
	if err != nil {
		return nil
	}
	defer leave()
	pins, pinsErr := p.store.Pins()
	for _, pin := range slices.Backward(pins) {
		roots = append(roots, pin.CID)
	}
	downloads, downloadsErr := p.downloads(ctx)
	if err := errors.Join(pinsErr, downloadsErr); err != nil {
		p.log.Warn("could not list all that is to be announced", "err", err)
	}
	return append(roots, downloads...)
}

// downloads returns the downloads whose root block is still held, and forgets the others.
func (p *Pins) downloads(ctx context.Context) (roots []cid.Cid, err error) {
	keys, err := p.store.MetaKeys(downloadKey)
	for _, key := range keys {
		root, decodeErr := cid.Decode(strings.TrimPrefix(key, downloadKey))
		if decodeErr != nil {
			continue
		}
		held, hasErr := p.store.Has(ctx, root)
		if held {
			roots = append(roots, root)
		} else if hasErr == nil {
			err = errors.Join(err, p.store.SetMeta(key, nil))
		}
	}
	return roots, err
}

// Entries returns the files and folders that the node holds beneath root, and none of
// their chunks.
func (p *Pins) Entries(ctx context.Context, root cid.Cid) (entries []cid.Cid) {
	ctx, leave, err := p.calls.Enter(ctx)
	if err != nil {
		return nil
	}
	defer leave()
	job := p.store.Begin()
	defer job.End()
	walk := blockstore.Walk{Visit: func(l blockstore.Link) (next []blockstore.Link, _ error) {
		if len(entries) >= maxAnnounced {
			return nil, nil
		}
		for _, child := range folderLinks(job, l.CID) {
			if child.Shard {
				next = append(next, child)
			} else if len(entries) < maxAnnounced && p.worthAnnouncing(ctx, child.CID) {
				entries = append(entries, child.CID)
				next = append(next, child)
			}
		}
		return next, nil
	}}
	_ = walk.From(ctx, root) // it fails only if ctx ends
	return entries
}

// folderLinks returns the links of a block, if it is held and is part of a folder.
func folderLinks(job *blockstore.Job, c cid.Cid) []dag.Link {
	if c.Type() != cid.DagProtobuf {
		return nil
	}
	block, err := job.Read(c, nil)
	if err != nil {
		return nil
	}
	node, err := dag.Decode(c, block)
	if err != nil || node.Kind != dag.Dir && node.Kind != dag.Shard {
		return nil
	}
	return node.Links
}

// worthAnnouncing reports whether the node holds c, and a peer would have to ask for it.
func (p *Pins) worthAnnouncing(ctx context.Context, c cid.Cid) bool {
	_, inline := dag.Inline(c)
	held, _ := p.store.Has(ctx, c)
	return held && !inline
}
