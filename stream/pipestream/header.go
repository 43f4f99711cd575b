package pipestream

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"io"
	"log/slog"
	"maps"
	"strconv"
)

const (
	maxHeader = 64 << 10
	maxDocID  = 256
)

// These keys of the metadata carry what the draft's header has no field for.
const (
	keyDoc        = "pipestream.doc_id"
	keyOwnership  = "pipestream.ownership"
	keyStorage    = "pipestream.storage"
	keyChildren   = "pipestream.children"
	keyChildScope = "pipestream.child_scope"
	keySize       = "pipestream.size"
	keyResumable  = "pipestream.resumable"
	keyHeld       = "pipestream.held"
)

// DataLayer says what kind of thing a payload is. Payloads are opaque in all four.
type DataLayer uint8

// The data layers.
const (
	BlobBag DataLayer = iota
	SemanticLayer
	ParsedData
	CustomEntity
)

// Header describes an entity.
type Header struct {
	// ID is unique within Scope. Parent is the parent's ID within its own scope, and
	// 0 for a document's root. A Client sets all three.
	ID, Parent uint32
	Scope      uint16

	Layer       DataLayer
	ContentType string
	// Length and Checksum, a SHA-256, are the payload's.
	Length   int64
	Checksum []byte
	Metadata map[string]string
	// Chunk is set if the entity is a piece of its parent's content.
	Chunk *ChunkInfo
	// Policy governs the entity's children, and a root itself. Nil is the default.
	Policy *Policy

	// Doc identifies the document. Only a root sends it; the server makes one up
	// for a root that has none, and copies it to every entity.
	Doc       string
	Ownership *Ownership
	Storage   *StorageRef

	// Children is how many entities this one is dehydrated into.
	Children int
	// Size is how many bytes of payload the entity and all beneath it have, at
	// least. Limits.ChildrenPerMB is measured against it, or against Length.
	Size int64
	// Resumable asks the server to keep a claim check for a root from the start, so
	// that there is one however the transfer ends. Client.FindClaim finds it.
	Resumable bool

	childScope uint16
	held       bool // the payload is left out, because the receiver has it
}

// ChunkInfo places a chunk among its siblings.
type ChunkInfo struct {
	Total  uint32 `json:"total"`
	Index  uint32 `json:"index"`
	Offset int64  `json:"offset"`
}

// LogValue keeps all that may be private out of logs.
func (h Header) LogValue() slog.Value {
	return slog.GroupValue(slog.Int("scope", int(h.Scope)), slog.Int64("id", int64(h.ID)), slog.Int64("length", h.Length))
}

// encode returns the header as it starts an entity's stream.
func (h *Header) encode() ([]byte, error) {
	metadata := map[string]string{}
	maps.Copy(metadata, h.Metadata)
	number := func(key string, n int64) {
		if n != 0 {
			metadata[key] = strconv.FormatInt(n, 10)
		}
	}
	number(keyChildren, int64(h.Children))
	number(keyChildScope, int64(h.childScope))
	number(keySize, h.Size)
	if h.Resumable {
		number(keyResumable, 1)
	}
	if h.held {
		number(keyHeld, 1)
	}
	if h.Doc != "" {
		metadata[keyDoc] = h.Doc
	}
	if h.Ownership != nil {
		metadata[keyOwnership] = base64.StdEncoding.EncodeToString(h.Ownership.encode())
	}
	if h.Storage != nil {
		metadata[keyStorage] = base64.StdEncoding.EncodeToString(h.Storage.encode())
	}
	m := make(message, 4, 128).uint(1, uint64(h.ID)).uint(2, uint64(h.Parent)).uint(3, uint64(h.Scope)).
		uint(4, uint64(h.Layer)).text(5, h.ContentType).uint(6, uint64(h.Length)).bytes(7, h.Checksum).pairs(8, metadata)
	if c := h.Chunk; c != nil {
		m = m.setBytes(9, message(nil).uint(1, uint64(c.Total)).uint(2, uint64(c.Index)).uint(3, uint64(c.Offset)))
	}
	if h.Policy != nil {
		m = m.setBytes(10, h.Policy.encode())
	}
	if len(m)-4 > maxHeader {
		return nil, headerTooLarge(int64(len(m) - 4))
	}
	binary.BigEndian.PutUint32(m, uint32(len(m)-4))
	return m, nil
}

func headerTooLarge(n int64) error {
	return errorf(EntityTooLarge, "an entity's header has %d bytes; the limit is %d", n, maxHeader)
}

// readHeader returns the encoded header that starts r.
func readHeader(r io.Reader) ([]byte, error) {
	var prefix [4]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	n := binary.BigEndian.Uint32(prefix[:])
	if n > maxHeader {
		return nil, headerTooLarge(int64(n))
	}
	b := make([]byte, n)
	_, err := io.ReadFull(r, b)
	return b, err
}

// decodeHeader returns as much as it could read even if it fails, so that the caller can
// fail just that entity.
func decodeHeader(b []byte) (h Header, err error) {
	var d decoder
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			h.ID = d.u32(f)
		case 2:
			h.Parent = d.u32(f)
		case 3:
			h.Scope = d.u16(f)
			if uint64(h.Scope) != f.value {
				return Header{}, errorf(ScopeInvalid, "scope %d does not fit in 16 bits", f.value)
			}
		case 4:
			h.Layer = DataLayer(d.upTo(f, uint64(CustomEntity)))
		case 5:
			h.ContentType = d.text(f)
		case 6:
			h.Length = d.i64(f)
		case 7:
			h.Checksum = d.bytes(f)
		case 8:
			d.pair(f, &h.Metadata)
		case 9:
			h.Chunk = d.chunkInfo(d.bytes(f))
		case 10:
			h.Policy = d.policy(d.bytes(f))
		}
	}
	d.liftMetadata(&h)
	switch {
	case !validID(h.ID):
		d.fail("0x%X is not an entity's ID", h.ID)
	case len(h.Checksum) != sha256.Size:
		d.fail("the checksum has %d bytes, not %d", len(h.Checksum), sha256.Size)
	case len(h.Doc) > maxDocID:
		d.fail("the document's ID has %d bytes; the limit is %d", len(h.Doc), maxDocID)
	}
	return h, d.result()
}

// liftMetadata moves the reserved keys into h's fields.
func (d *decoder) liftMetadata(h *Header) {
	take := func(key string) (string, bool) {
		value, ok := h.Metadata[key]
		delete(h.Metadata, key)
		return value, ok
	}
	number := func(key string, bits int) uint64 {
		text, ok := take(key)
		if !ok {
			return 0
		}
		n, err := strconv.ParseUint(text, 10, bits)
		if err != nil {
			d.fail("%s is not a number of %d bits", key, bits)
			return 0
		}
		return n
	}
	nested := func(key string) ([]byte, bool) {
		text, ok := take(key)
		b, err := base64.StdEncoding.DecodeString(text)
		if err != nil {
			d.fail("%s is not base64", key)
		}
		return b, ok
	}
	h.Children = int(number(keyChildren, 31))
	h.Size = int64(number(keySize, 63))
	h.childScope = uint16(number(keyChildScope, 16))
	h.Resumable = number(keyResumable, 1) == 1
	h.held = number(keyHeld, 1) == 1
	h.Doc, _ = take(keyDoc)
	if b, ok := nested(keyOwnership); ok {
		h.Ownership = d.ownership(b)
	}
	if b, ok := nested(keyStorage); ok {
		h.Storage = d.storage(b)
	}
	if len(h.Metadata) == 0 {
		h.Metadata = nil
	}
}

func (d *decoder) chunkInfo(b []byte) *ChunkInfo {
	c := new(ChunkInfo)
	for f := range d.fields(b) {
		switch f.num {
		case 1:
			c.Total = d.u32(f)
		case 2:
			c.Index = d.u32(f)
		case 3:
			c.Offset = d.i64(f)
		}
	}
	if c.Index >= c.Total {
		d.fail("there is no chunk %d of %d", c.Index, c.Total)
	}
	return c
}
