package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
)

// PinOptions adjusts Pin.
type PinOptions struct {
	FetchOptions
	// Name names the pin.
	Name string `json:"name,omitempty"`
}

// Pin is a root that the node keeps, with all beneath it.
type Pin struct {
	CID  string `json:"cid"`
	Name string `json:"name"`
	// InPlace is set if its bytes are in the user's files, and not in the repo.
	InPlace bool      `json:"in_place"`
	Added   time.Time `json:"added"`
}

// Pin fetches all that ref leads to into the repo, copying what the node holds
// only in place, and pins it. When it returns, that is durable.
func (n *Node) Pin(ctx context.Context, ref string, o PinOptions) (Transfer, error) {
	f, err := n.begin(ctx, "pin", ref, o.FetchOptions, keepsBlocks)
	if err != nil {
		return Transfer{}, err
	}
	c, err := f.target()
	if err == nil {
		err = f.Blocks(c, f.job.Write)
	}
	if err == nil {
		err = n.pin(blockstore.Pin{CID: c, Name: o.Name})
	}
	if err := f.end(err); err != nil {
		return Transfer{}, err
	}
	return f.transfer(c), nil
}

// target returns the CID that the ref names. Unlike resolve, it takes a root
// that is not UnixFS.
func (f *fetch) target() (cid.Cid, error) {
	if len(f.ref.Path) == 0 {
		return f.ref.Root, nil
	}
	e, err := f.resolve()
	return e.CID, err
}

// pin keeps the name of an earlier pin of the same CID, unless it has a new one.
// Content that is in the repo does not become in place by being shared too.
func (n *Node) pin(p blockstore.Pin) error {
	pins, err := n.store.Pins()
	if err != nil {
		return err
	}
	for _, old := range pins {
		if old.CID == p.CID {
			p.Name, p.InPlace, p.Added = cmp.Or(p.Name, old.Name), p.InPlace && old.InPlace, old.Added
		}
	}
	if err := n.store.Pin(p); err != nil {
		return err
	}
	n.announce(p.CID)
	return nil
}

// Unpin removes the pin of ref, and returns its CID. It fetches nothing. The
// blocks stay until they are collected.
func (n *Node) Unpin(ctx context.Context, ref string) (string, error) {
	parsed, err := address.ParseRef(ref)
	if err != nil {
		return "", invalid("%v", err)
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return "", err
	}
	defer leave()
	job := n.store.Begin()
	defer job.End()
	f := n.offline(ctx, parsed, job)
	c, err := f.target()
	if f.End(err); err == nil {
		err = n.store.Unpin(c)
	}
	if err != nil {
		return "", fmt.Errorf("unpin %s: %w", parsed, err)
	}
	return c.String(), nil
}

// Pins lists the pins, oldest first.
func (n *Node) Pins() ([]Pin, error) {
	stored, err := n.store.Pins()
	pins := make([]Pin, len(stored))
	for i, p := range stored {
		pins[i] = Pin{CID: p.CID.String(), Name: p.Name, InPlace: p.InPlace, Added: p.Added}
	}
	return pins, err
}
