package pipestream

import (
	"crypto/sha256"
	"encoding/binary"
	"io"
	"time"
)

// The frames' types. From typeCapabilities up, a length follows the type.
const (
	typeStatus       = 0x50
	typeDigest       = 0x54
	typeBarrier      = 0x55
	typeCapabilities = 0x80
	typeCheckpoint   = 0x81
)

const (
	// maxFrame is the draft's limit, up to which an unknown frame is skipped.
	maxFrame = 1<<24 - 1
	// maxKept is the limit of a frame or yield token that is read into memory.
	maxKept = 1 << 20

	extensionBit = 1 << 19
	cursorBit    = 1 << 18
	satisfiedBit = 1
)

var be = binary.BigEndian

// frame is a message of the control stream.
type frame interface{ appendTo(b []byte) []byte }

type statusFrame struct {
	status Status
	depth  uint8
	entity uint32
	scope  uint16
	cursor uint32 // 0 if there is none

	extended bool
	reason   YieldReason // with token, of Yielded
	token    []byte
	claim    uint64 // with expiry, of Deferred
	expiry   int64  // in Unix microseconds
}

func (f statusFrame) appendTo(b []byte) []byte {
	word := typeStatus<<24 | uint32(f.status)<<20 | uint32(f.depth)<<15
	if f.extended {
		word |= extensionBit
	}
	if f.cursor != 0 {
		word |= cursorBit
	}
	b = be.AppendUint32(be.AppendUint32(be.AppendUint32(b, word), f.entity), uint32(f.scope)<<16)
	if f.cursor != 0 {
		b = be.AppendUint32(b, f.cursor)
	}
	switch {
	case f.extended && f.status == Yielded:
		b = append(be.AppendUint32(b, uint32(f.reason)<<24|uint32(len(f.token))), f.token...)
	case f.extended:
		b = be.AppendUint64(be.AppendUint64(b, f.claim), uint64(f.expiry))
	}
	return b
}

type digestFrame struct {
	scope                                  uint16
	processed, succeeded, failed, deferred uint64
	root                                   [sha256.Size]byte
}

func (f digestFrame) appendTo(b []byte) []byte {
	b = be.AppendUint16(append(b, typeDigest, 0), f.scope)
	for _, n := range []uint64{f.processed, f.succeeded, f.failed, f.deferred} {
		b = be.AppendUint64(b, n)
	}
	return append(b, f.root[:]...)
}

// barrierFrame's ID is the scope of its parent's children.
type barrierFrame struct {
	released bool
	scope    uint16
	parent   uint32
}

func (f barrierFrame) appendTo(b []byte) []byte {
	var flags byte
	if f.released {
		flags = 0x80
	}
	return be.AppendUint32(be.AppendUint16(append(b, typeBarrier, flags), f.scope), f.parent)
}

type checkpointFrame struct {
	id       string
	sequence uint64
	entity   uint32
	scope    uint16
	flags    uint32
	timeout  time.Duration
}

func (f checkpointFrame) appendTo(b []byte) []byte {
	return appendVariable(b, typeCheckpoint, message(nil).text(1, f.id).uint(2, f.sequence).uint(3, uint64(f.entity)).
		uint(4, uint64(f.scope)).uint(5, uint64(f.flags)).uint(6, milliseconds(f.timeout)))
}

func decodeCheckpoint(b []byte) (c checkpointFrame, err error) {
	var d decoder
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			c.id = d.text(f)
		case 2:
			c.sequence = d.u64(f)
		case 3:
			c.entity = d.u32(f)
		case 4:
			c.scope = d.u16(f)
		case 5:
			c.flags = d.u32(f)
		case 6:
			c.timeout = time.Duration(d.u32(f)) * time.Millisecond
		}
	}
	if len(c.id) > maxDocID {
		d.fail("a checkpoint's ID has %d bytes; the limit is %d", len(c.id), maxDocID)
	}
	return c, d.result()
}

// unknownFrame is one that was skipped.
type unknownFrame struct{ typ byte }

func (f unknownFrame) appendTo(b []byte) []byte { return appendVariable(b, f.typ, nil) }

func appendVariable(b []byte, typ byte, m message) []byte {
	return append(be.AppendUint32(append(b, typ), uint32(len(m))), m...)
}

// frameReader reads the parts of one frame, and keeps its first error.
type frameReader struct {
	r   io.Reader
	err error
	buf [68]byte
}

// take returns the next n bytes, or zeros. They last until the next call.
func (r *frameReader) take(n int) []byte {
	clear(r.buf[:n])
	if r.err == nil {
		_, r.err = io.ReadFull(r.r, r.buf[:n])
	}
	return r.buf[:n]
}

func (r *frameReader) keep(n uint32) []byte {
	if r.err == nil && n > maxKept {
		r.err = errorf(EntityTooLarge, "a frame holds %d bytes; the limit is %d", n, maxKept)
	}
	if r.err != nil || n == 0 {
		return nil
	}
	b := make([]byte, n)
	_, r.err = io.ReadFull(r.r, b)
	return b
}

// readFrame fails with an *Error if the frame is at fault, and not the stream.
func readFrame(from io.Reader) (frame, error) {
	r := &frameReader{r: from}
	typ := r.take(1)[0]
	switch {
	case r.err != nil:
		return nil, r.err
	case typ == typeStatus:
		return r.status()
	case typ == typeDigest:
		b := r.take(67)
		return digestFrame{be.Uint16(b[1:]), be.Uint64(b[3:]), be.Uint64(b[11:]), be.Uint64(b[19:]), be.Uint64(b[27:]), [32]byte(b[35:])}, r.err
	case typ == typeBarrier:
		b := r.take(7)
		return barrierFrame{b[0]&0x80 != 0, be.Uint16(b[1:]), be.Uint32(b[3:])}, r.err
	case typ < typeCapabilities:
		return nil, errorf(EntityInvalid, "unknown frame type 0x%02X", typ)
	}
	n := be.Uint32(r.take(4))
	switch {
	case r.err != nil:
		return nil, r.err
	case n > maxFrame:
		return nil, errorf(EntityTooLarge, "a frame has %d bytes; the limit is %d", n, maxFrame)
	case typ > typeCheckpoint && (typ < typeHello || typ > typeAnswer):
		_, err := io.CopyN(io.Discard, from, int64(n))
		return unknownFrame{typ}, err
	}
	switch body := r.keep(n); {
	case r.err != nil:
		return nil, r.err
	case typ == typeCapabilities:
		return decodeCapabilities(body)
	case typ == typeCheckpoint:
		return decodeCheckpoint(body)
	default:
		return decodeNote(typ, body)
	}
}

func (r *frameReader) status() (frame, error) {
	b := r.take(11)
	word := uint32(b[0])<<16 | uint32(be.Uint16(b[1:]))
	f := statusFrame{
		status: Status(word >> 20), depth: uint8(word >> 15 & 7), extended: word&extensionBit != 0,
		entity: be.Uint32(b[3:]), scope: be.Uint16(b[7:]),
	}
	if word&cursorBit != 0 {
		f.cursor = be.Uint32(r.take(4))
		if r.err == nil && !validID(f.cursor) {
			return nil, errorf(EntityInvalid, "0x%X is not a cursor", f.cursor)
		}
	}
	switch {
	case r.err != nil:
	case f.status > Abandoned:
		return nil, errorf(EntityInvalid, "unknown status %v", f.status)
	case f.status == heartbeat && f.entity != connectionLevel, f.status != heartbeat && !validID(f.entity):
		return nil, errorf(EntityInvalid, "0x%X cannot be %v", f.entity, f.status)
	case !f.extended:
	case f.status == Yielded:
		word := be.Uint32(r.take(4))
		f.reason = YieldReason(word >> 24)
		if r.err == nil && !f.reason.valid() {
			return nil, errorf(EntityInvalid, "unknown reason to yield, 0x%02X", word>>24)
		}
		f.token = r.keep(word & maxFrame)
	case f.status == Deferred:
		b := r.take(16)
		f.claim = be.Uint64(b)
		f.expiry = int64(be.Uint64(b[8:]))
	default:
		return nil, errorf(EntityInvalid, "%v has no extension", f.status)
	}
	return f, r.err
}
