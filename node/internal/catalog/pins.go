// Package catalog knows what a node holds and what it is called. It keeps the pins and
// their names, announces what is held, publishes the node's IPNS name, and turns a ref in
// any form into a CID.
package catalog

import (
	"errors"
	"log/slog"
	"slices"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node/internal/calls"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/routing"
)

// Pins is the roots that a node keeps and announces. It is safe for concurrent use once
// StartAnnouncing, if that is called at all, has returned.
type Pins struct {
	calls     *calls.Group
	store     *blockstore.Store
	log       *slog.Logger
	announcer *routing.Announcer // nil if the node announces nothing
}

// NewPins returns the pins of store.
func NewPins(calls *calls.Group, store *blockstore.Store, log *slog.Logger) *Pins {
	return &Pins{calls: calls, store: store, log: log}
}

// CheckName refuses a name that a pin cannot have. Call it before the work, not after.
func CheckName(name string) error {
	if len(name) > blockstore.MaxPinName {
		return failure.Invalid("the pin's name has %d bytes; the limit is %d", len(name), blockstore.MaxPinName)
	}
	if _, err := address.ParseRef(name); err == nil {
		return failure.Invalid("%q cannot name a pin, because it reads as a CID", name)
	}
	return nil
}

// Add makes a pin and its blocks durable, and announces it. An earlier pin of the same CID
// keeps its name unless pin has one, and stays in the repo if it was there.
func (p *Pins) Add(pin blockstore.Pin) error {
	old, err := p.store.PinOf(pin.CID)
	if err != nil && !errors.Is(err, blockstore.ErrNotPinned) {
		return err
	}
	if err == nil {
		pin.InPlace = pin.InPlace && old.InPlace
		if pin.Name == "" {
			pin.Name, pin.Added = old.Name, old.Added
		}
	}
	if err := p.store.Pin(pin); err != nil {
		return err
	}
	p.Announce(pin.CID)
	return nil
}

// Named returns the pins that have a name, oldest first. The empty name has none.
func (p *Pins) Named(name string) ([]blockstore.Pin, error) {
	pins, err := p.store.Pins()
	return slices.DeleteFunc(pins, func(pin blockstore.Pin) bool { return pin.Name != name || name == "" }), err
}
