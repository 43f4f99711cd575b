package blockstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// MaxPinName is the most bytes in a pin's name. A name this short keeps a pin in
// Badger's index, where it changes atomically.
const MaxPinName = 512

// Pin keeps a block, and all that it links to, from GC.
type Pin struct {
	CID     cid.Cid
	Name    string // optional; at most 512 bytes
	InPlace bool   // its content is meant to be in the user's files, not in Badger
	Added   time.Time
}

// pinKey is the same for a CIDv0 and its CIDv1.
func pinKey(c cid.Cid) []byte {
	return append([]byte{pinPrefix}, cid.NewCidV1(c.Type(), c.Hash()).Bytes()...)
}

const (
	pinInPlace = 1 << iota
	pinCIDv0

	pinHeaderSize = 1 + 8 + 4
)

func (p Pin) encode() []byte {
	var flags byte
	if p.InPlace {
		flags |= pinInPlace
	}
	if p.CID.Version() == 0 {
		flags |= pinCIDv0
	}
	b := binary.LittleEndian.AppendUint64([]byte{flags}, uint64(p.Added.Unix()))
	b = binary.LittleEndian.AppendUint32(b, uint32(p.Added.Nanosecond()))
	return append(b, p.Name...)
}

func decodePin(key, value []byte) (Pin, error) {
	c, err := cid.Cast(key[1:])
	if err != nil || len(value) < pinHeaderSize {
		return Pin{}, ErrCorrupt
	}
	if value[0]&pinCIDv0 != 0 {
		if c, err = cid.Cast(c.Hash()); err != nil {
			return Pin{}, ErrCorrupt
		}
	}
	added := time.Unix(int64(binary.LittleEndian.Uint64(value[1:])), int64(binary.LittleEndian.Uint32(value[9:])))
	return Pin{CID: c, Name: string(value[pinHeaderSize:]), InPlace: value[0]&pinInPlace != 0, Added: added}, nil
}

// Pin makes every earlier write durable, and then the pin, which replaces any of
// the same CID. A zero Added means now. Pin does not check that the blocks are
// there: the job that wrote or read them all keeps them until Pin has returned.
func (s *Store) Pin(p Pin) error {
	if err := dag.Check(p.CID); err != nil {
		return err
	}
	if len(p.Name) > MaxPinName {
		return fmt.Errorf("the pin's name has %d bytes; the limit is %d", len(p.Name), MaxPinName)
	}
	if p.Added.IsZero() {
		p.Added = time.Now()
	}
	if err := s.Sync(); err != nil {
		return err
	}
	return s.commitDurably(kv.Change{Key: pinKey(p.CID), Value: p.encode()})
}

func (s *Store) commitDurably(changes ...kv.Change) error {
	if err := s.db.Commit(changes...); err != nil {
		return err
	}
	return s.db.SyncCommitted()
}

// Unpin removes a pin durably, on a full disk too, or fails with ErrNotPinned.
// The blocks stay until GC.
func (s *Store) Unpin(c cid.Cid) error {
	if !c.Defined() {
		return ErrNotPinned
	}
	s.pinning.Lock()
	defer s.pinning.Unlock()
	key := pinKey(c)
	if _, err := s.db.Stat(key); errors.Is(err, kv.ErrNotFound) {
		return fmt.Errorf("%s is %w", c, ErrNotPinned)
	} else if err != nil {
		return err
	}
	defer s.releases.Add(1)
	return s.commitDurably(kv.Change{Key: key, Delete: true}, kv.Change{Key: checkedKey(c), Delete: true})
}

// PinOf returns the pin of c, in either CID version, or fails with ErrNotPinned.
func (s *Store) PinOf(c cid.Cid) (Pin, error) {
	if !c.Defined() {
		return Pin{}, ErrNotPinned
	}
	p, err := s.loadPin(pinKey(c))
	if errors.Is(err, kv.ErrNotFound) {
		err = fmt.Errorf("%s is %w", c, ErrNotPinned)
	}
	return p, err
}

func (s *Store) loadPin(key []byte) (Pin, error) {
	value, err := s.db.Get(key, nil)
	if errors.Is(err, ErrCorrupt) {
		value = make([]byte, pinHeaderSize)
	} else if err != nil {
		return Pin{}, err
	}
	return decodePin(key, value)
}

// Pins returns the pins, oldest first. One whose record is damaged keeps its CID
// and loses the rest.
func (s *Store) Pins() ([]Pin, error) {
	var pins []Pin
	err := s.db.Scan(context.Background(), []byte{pinPrefix}, func(key []byte, _ kv.Info) error {
		p, err := s.loadPin(key)
		if errors.Is(err, kv.ErrNotFound) {
			return nil
		} else if err != nil {
			return fmt.Errorf("read the pins: %w", err)
		}
		pins = append(pins, p)
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(pins, func(a, b Pin) int {
		return cmp.Or(a.Added.Compare(b.Added), cmp.Compare(a.CID.KeyString(), b.CID.KeyString()))
	})
	return pins, nil
}
