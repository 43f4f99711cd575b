package message

import (
	"encoding/binary"
	"fmt"
	"unicode/utf8"

	"github.com/ipfs/go-cid"
)

const (
	lengthSize = 8              // bincode's prefix on strings and vectors
	minCID     = lengthSize + 4 // version, codec, hash code and digest length
)

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

func tooLong(what string, n, limit uint64) error {
	return invalid("%s of length %d exceeds the limit of %d", what, n, limit)
}

// An encoder appends bincode values. An option is a bool, then the value.
type encoder []byte

func (e encoder) u8(v uint8) encoder      { return append(e, v) }
func (e encoder) u32(v uint32) encoder    { return binary.LittleEndian.AppendUint32(e, v) }
func (e encoder) i32(v int32) encoder     { return e.u32(uint32(v)) }
func (e encoder) u64(v uint64) encoder    { return binary.LittleEndian.AppendUint64(e, v) }
func (e encoder) length(n int) encoder    { return e.u64(uint64(n)) }
func (e encoder) bytes(v []byte) encoder  { return append(e.length(len(v)), v...) }
func (e encoder) string(v string) encoder { return append(e.length(len(v)), v...) }
func (e encoder) cid(c cid.Cid) encoder   { return e.string(c.KeyString()) }

func (e encoder) bool(v bool) encoder {
	if v {
		return e.u8(1)
	}
	return e.u8(0)
}

func (e encoder) optionalCID(c cid.Cid) encoder {
	e = e.bool(c.Defined())
	if c.Defined() {
		e = e.cid(c)
	}
	return e
}

func (e encoder) cids(cids []cid.Cid) encoder {
	e = e.length(len(cids))
	for _, c := range cids {
		e = e.cid(c)
	}
	return e
}

// A decoder consumes bincode values. After the first failure every method
// returns a zero value, so callers check err once. No result aliases rest.
type decoder struct {
	rest []byte
	err  error
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = err
	}
	d.rest = nil
}

func (d *decoder) take(n int) []byte {
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

// uint reads a little-endian integer of size bytes.
func (d *decoder) uint(size int) uint64 {
	if len(d.rest) < size {
		d.fail(invalid("the payload ends inside a field"))
		return 0
	}
	var word [8]byte
	copy(word[:], d.take(size))
	return binary.LittleEndian.Uint64(word[:])
}

func (d *decoder) u8() uint8   { return uint8(d.uint(1)) }
func (d *decoder) u32() uint32 { return uint32(d.uint(4)) }
func (d *decoder) i32() int32  { return int32(d.u32()) }
func (d *decoder) u64() uint64 { return d.uint(8) }

func (d *decoder) bool() bool {
	v := d.u8()
	if v > 1 {
		d.fail(invalid("%d is neither a boolean nor an option tag", v))
	}
	return v == 1
}

// length reads the count of a vector whose elements take at least minSize bytes.
func (d *decoder) length(what string, limit, minSize uint64) int {
	n := d.u64()
	switch {
	case n > limit:
		d.fail(tooLong(what, n, limit))
	case n*minSize > uint64(len(d.rest)):
		d.fail(invalid("%s of length %d runs past the payload", what, n))
	default:
		return int(n)
	}
	return 0
}

func (d *decoder) bytes(what string, limit uint64) []byte {
	return append([]byte(nil), d.take(d.length(what, limit, 1))...)
}

func (d *decoder) string(what string, limit uint64) string {
	s := string(d.take(d.length(what, limit, 1)))
	if !utf8.ValidString(s) {
		d.fail(invalid("%s is not UTF-8", what))
	}
	return s
}

func (d *decoder) cid() cid.Cid {
	c, err := cid.Cast(d.take(d.length("CID", MaxCIDSize, 1)))
	if err != nil {
		d.fail(invalid("%v", err))
	}
	return c
}

// list reads a vector, and returns nil for an empty one.
func list[T any](d *decoder, what string, limit, minSize uint64, element func() T) []T {
	n := d.length(what, limit, minSize)
	if n == 0 {
		return nil
	}
	items := make([]T, n)
	for i := 0; i < n && d.err == nil; i++ {
		items[i] = element()
	}
	return items
}

func (d *decoder) optionalCID() (c cid.Cid) {
	if d.bool() {
		c = d.cid()
	}
	return c
}
