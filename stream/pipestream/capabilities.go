package pipestream

import (
	"cmp"
	"math"

	"google.golang.org/protobuf/encoding/protowire"
)

const (
	maxDepth    = 7
	maxEntities = math.MaxUint32 - 1
	// notesField, which the draft does not have, says that an endpoint knows the
	// private frames.
	notesField = 0xC0
)

// Capabilities is what an endpoint offers, or what two have agreed on: the lesser
// of each. In an offer, zero means the draft's default.
type Capabilities struct {
	// NoLayer1 rules out scopes, and so nesting, and Layer 2. NoLayer2 rules out
	// policies, yields and claim checks.
	NoLayer1, NoLayer2 bool
	// MaxDepth is how deep entities nest below a root: at most, and by default, 7.
	MaxDepth uint32
	// MaxEntities is the most in one scope: 2^32-2 by default.
	MaxEntities uint32
	// MaxWindow is the most IDs in flight in one scope: about 2^31 by default.
	MaxWindow uint32
}

type capabilitiesFrame struct {
	Capabilities
	notes bool
}

func (c Capabilities) offer() capabilitiesFrame {
	c.NoLayer2 = c.NoLayer2 || c.NoLayer1
	c.MaxDepth = min(cmp.Or(c.MaxDepth, maxDepth), maxDepth)
	c.MaxEntities = cmp.Or(c.MaxEntities, maxEntities)
	c.MaxWindow = cmp.Or(c.MaxWindow, 1<<31)
	return capabilitiesFrame{c, true}
}

func agree(a, b capabilitiesFrame) capabilitiesFrame {
	c := Capabilities{
		NoLayer1: a.NoLayer1 || b.NoLayer1, MaxDepth: min(a.MaxDepth, b.MaxDepth),
		MaxEntities: min(a.MaxEntities, b.MaxEntities), MaxWindow: min(a.MaxWindow, b.MaxWindow, widestWindow),
	}
	c.NoLayer2 = c.NoLayer1 || a.NoLayer2 || b.NoLayer2
	if c.NoLayer1 {
		c.MaxDepth = min(c.MaxDepth, 1)
	}
	return capabilitiesFrame{c, a.notes && b.notes}
}

func (c capabilitiesFrame) appendTo(b []byte) []byte {
	return appendVariable(b, typeCapabilities, message(nil).bool(1, true).
		setUint(2, protowire.EncodeBool(!c.NoLayer1)).setUint(3, protowire.EncodeBool(!c.NoLayer2)).
		setUint(4, uint64(c.MaxDepth)).setUint(5, uint64(c.MaxEntities)).setUint(6, uint64(c.MaxWindow)).bool(notesField, c.notes))
}

func decodeCapabilities(b []byte) (capabilitiesFrame, error) {
	c := Capabilities{NoLayer1: true}.offer()
	core := true
	d := new(decoder)
	c.notes = false
	const cborMap = 5
	if len(b) > 0 && b[0]>>5 == cborMap {
		return c, errorf(EntityInvalid, "the peer's capabilities are CBOR, as in later drafts of PipeStream; this end speaks draft 01, in protobuf")
	}
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			core = d.bool(f)
		case 2:
			c.NoLayer1 = !d.bool(f)
		case 3:
			c.NoLayer2 = !d.bool(f)
		case 4:
			c.MaxDepth = d.u32(f)
		case 5:
			c.MaxEntities = d.u32(f)
		case 6:
			c.MaxWindow = d.u32(f)
		case notesField:
			c.notes = d.bool(f)
		}
	}
	if c.MaxEntities == 0 || c.MaxWindow == 0 {
		d.fail("the capabilities allow no entity")
	}
	if !core {
		return c, errorf(LayerUnsupported, "the peer lacks Layer 0")
	}
	return c, d.result()
}

// allows checks a frame against the layers that were agreed.
func (c Capabilities) allows(f frame) error {
	layer := 0
	switch f := f.(type) {
	case statusFrame:
		if f.status >= Yielded {
			layer = 2
		} else if f.scope != 0 {
			layer = 1
		}
	case checkpointFrame:
		layer = int(min(f.scope, 1))
	case digestFrame, barrierFrame:
		layer = 1
	case note:
		if f.typ >= typeHolds {
			layer = 2
		}
	}
	if layer == 1 && c.NoLayer1 || layer == 2 && c.NoLayer2 {
		return errorf(LayerUnsupported, "a frame needs Layer %d, which was not agreed", layer)
	}
	return nil
}

// allowsChildren checks a dehydration of an entity at depth.
func (c Capabilities) allowsChildren(depth, children int) error {
	switch {
	case depth > 0 && c.NoLayer1:
		return errorf(LayerUnsupported, "nesting needs Layer 1, which was not agreed")
	case depth >= int(c.MaxDepth):
		return errorf(DepthExceeded, "entities nest more than %d deep", c.MaxDepth)
	case uint64(children) > uint64(c.MaxEntities):
		return errorf(ScopeInvalid, "an entity has %d children; the limit is %d", children, c.MaxEntities)
	}
	return nil
}
