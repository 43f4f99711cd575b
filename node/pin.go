package node

import (
	"context"
	"fmt"
	"io/fs"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/node/internal/catalog"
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
	InPlace bool `json:"in_place"`
	// Added is when it was made, or last given a name.
	Added time.Time `json:"added"`
	// Problem says why the pin is no longer whole. Only CheckPins sets it.
	Problem string `json:"problem,omitempty"`
}

func pinOf(p blockstore.Pin) Pin {
	return Pin{CID: p.CID.String(), Name: p.Name, InPlace: p.InPlace, Added: p.Added}
}

// Pin fetches all that ref leads to into the repo, copying what the node holds
// only in place, and pins it. When it returns, that is durable.
func (n *Node) Pin(ctx context.Context, ref string, o PinOptions) (Transfer, error) {
	if err := catalog.CheckName(o.Name); err != nil {
		return Transfer{}, err
	}
	f, err := n.startFetch(ctx, ref, o.seeding("pin"))
	if err != nil {
		return Transfer{}, err
	}
	root, err := f.Target()
	if err == nil {
		err = f.Blocks(root, f.Job.Write)
	}
	if err == nil {
		err = n.pins.Add(blockstore.Pin{CID: root, Name: o.Name})
	}
	if err := f.Finish(err); err != nil {
		return Transfer{}, err
	}
	return transferOf(f, root), nil
}

// Unpin removes the pin of ref, which may also be a name that one pin alone has,
// and returns its CID. It fetches nothing. The blocks stay until they are
// collected.
func (n *Node) Unpin(ctx context.Context, ref string) (string, error) {
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return "", err
	}
	defer leave()
	resolved, pinsNamed, err := n.names.ResolveOrPin(ctx, ref)
	if err != nil {
		return "", err
	}
	if pinsNamed > 1 {
		return "", fmt.Errorf("%d pins are named %q; `tswap pin ls` shows the CID of each", pinsNamed, ref)
	}
	root, err := n.fetcher.HeldTarget(ctx, resolved)
	if err == nil {
		err = n.store.Unpin(root)
	}
	if err == nil {
		err = n.shared.Remove(root)
	}
	if err != nil {
		return "", fmt.Errorf("unpin %s: %w", resolved, err)
	}
	return root.String(), nil
}

// PinNamed returns the pin that was last given a name. If no pin has it, the
// error matches fs.ErrNotExist.
func (n *Node) PinNamed(name string) (Pin, error) {
	pins, err := n.pins.Named(name)
	if err != nil {
		return Pin{}, err
	}
	if len(pins) == 0 {
		return Pin{}, fmt.Errorf("a pin named %q: %w", name, fs.ErrNotExist)
	}
	return pinOf(pins[len(pins)-1]), nil
}

// Pins lists the pins, oldest first. It does not look at their blocks.
func (n *Node) Pins() ([]Pin, error) {
	stored, err := n.store.Pins()
	return convert(stored, pinOf), err
}

// CheckPins is Pins, with Problem set on each pin that lacks a block. It reads
// the index, and of the content only files held in place that have been touched
// since their last check. Verify reads everything.
func (n *Node) CheckPins(ctx context.Context) ([]Pin, error) {
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	stored, err := n.store.Pins()
	pins := convert(stored, pinOf)
	for i, p := range stored {
		problem := n.store.CheckPin(ctx, p)
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if problem != nil {
			pins[i].Problem = problem.Error()
		}
	}
	return pins, err
}
