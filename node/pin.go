package node

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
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
	InPlace bool `json:"in_place"`
	// Added is when it was made, or last given a name.
	Added time.Time `json:"added"`
	// Problem says why the pin is no longer whole. Only CheckPins sets it.
	Problem string `json:"problem,omitempty"`
}

// Pin fetches all that ref leads to into the repo, copying what the node holds
// only in place, and pins it. When it returns, that is durable.
func (n *Node) Pin(ctx context.Context, ref string, o PinOptions) (Transfer, error) {
	if err := checkPinName(o.Name); err != nil {
		return Transfer{}, err
	}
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
	old, err := n.store.PinOf(p.CID)
	if err == nil {
		p.InPlace = p.InPlace && old.InPlace
		if p.Name == "" {
			p.Name, p.Added = old.Name, old.Added
		}
	} else if !errors.Is(err, blockstore.ErrNotPinned) {
		return err
	}
	if err := n.store.Pin(p); err != nil {
		return err
	}
	n.announce(p.CID)
	return nil
}

// checkPinName refuses a bad name before the work, and not after it.
func checkPinName(name string) error {
	if len(name) > blockstore.MaxPinName {
		return invalid("the pin's name has %d bytes; the limit is %d", len(name), blockstore.MaxPinName)
	}
	if _, err := address.ParseRef(name); err == nil {
		return invalid("%q cannot name a pin, because it reads as a CID", name)
	}
	return nil
}

// Unpin removes the pin of ref, which may also be a name that one pin alone has,
// and returns its CID. It fetches nothing. The blocks stay until they are
// collected.
func (n *Node) Unpin(ctx context.Context, ref string) (string, error) {
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return "", err
	}
	defer leave()
	parsed, namesakes, err := n.refOrName(ctx, ref)
	if err != nil {
		return "", err
	}
	if namesakes > 1 {
		return "", fmt.Errorf("%d pins are named %q; `tswap pin ls` shows the CID of each", namesakes, ref)
	}
	c, err := n.heldTarget(ctx, parsed)
	if err == nil {
		err = n.store.Unpin(c)
	}
	if err != nil {
		return "", fmt.Errorf("unpin %s: %w", parsed, err)
	}
	return c.String(), nil
}

// heldTarget is target, from what the node holds.
func (n *Node) heldTarget(ctx context.Context, ref address.Ref) (cid.Cid, error) {
	job := n.store.Begin()
	defer job.End()
	f := n.offline(ctx, ref, job)
	c, err := f.target()
	f.End(err)
	return c, err
}

// refOrName parses a ref, or else finds the newest of the pins of that name and
// says how many there are.
func (n *Node) refOrName(ctx context.Context, text string) (_ address.Ref, namesakes int, _ error) {
	ref, notRef := n.resolveRef(ctx, text, FetchOptions{})
	if !errors.Is(notRef, ErrInvalid) {
		return ref, 0, notRef
	}
	pins, err := n.pinsNamed(text)
	if err != nil {
		return ref, 0, err
	}
	if len(pins) == 0 {
		return ref, 0, invalid("%v (and no pin has that name)", notRef)
	}
	return address.Ref{Root: pins[len(pins)-1].CID}, len(pins), nil
}

func (n *Node) pinsNamed(name string) ([]blockstore.Pin, error) {
	pins, err := n.store.Pins()
	return slices.DeleteFunc(pins, func(p blockstore.Pin) bool { return p.Name != name || name == "" }), err
}

// PinNamed returns the pin that was last given a name. If no pin has it, the
// error matches fs.ErrNotExist.
func (n *Node) PinNamed(name string) (Pin, error) {
	pins, err := n.pinsNamed(name)
	if err != nil {
		return Pin{}, err
	}
	if len(pins) == 0 {
		return Pin{}, fmt.Errorf("a pin named %q: %w", name, fs.ErrNotExist)
	}
	return describePin(pins[len(pins)-1]), nil
}

func describePin(p blockstore.Pin) Pin {
	return Pin{CID: p.CID.String(), Name: p.Name, InPlace: p.InPlace, Added: p.Added}
}

// Pins lists the pins, oldest first. It does not look at their blocks.
func (n *Node) Pins() ([]Pin, error) {
	stored, err := n.store.Pins()
	pins := make([]Pin, len(stored))
	for i, p := range stored {
		pins[i] = describePin(p)
	}
	return pins, err
}

// CheckPins is Pins, with Problem set on each pin that lacks a block. It reads
// the index, and of the content only files held in place that have been touched
// since their last check. Verify reads everything.
func (n *Node) CheckPins(ctx context.Context) ([]Pin, error) {
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return nil, err
	}
	defer leave()
	stored, err := n.store.Pins()
	pins := make([]Pin, len(stored))
	for i, p := range stored {
		pins[i] = describePin(p)
		if err := n.store.CheckPin(ctx, p); ctx.Err() != nil {
			return nil, context.Cause(ctx)
		} else if err != nil {
			pins[i].Problem = err.Error()
		}
	}
	return pins, err
}
