package pipedoor

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/content/unixfs"
	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/pipestream"
)

// pooledAbove is the size from which a payload takes a whole buffer of the pool's.
const pooledAbove = 64 << 10

// buffers are one byte longer than a block, to find where a payload ends.
var buffers = sync.Pool{New: func() any { return new([maxRaw + 1]byte) }}

// borrow returns n bytes, at most maxRaw+1, and the function that gives them back.
func borrow(n int) (buf []byte, giveBack func()) {
	if n <= pooledAbove {
		return make([]byte, n), func() {}
	}
	array := buffers.Get().(*[maxRaw + 1]byte)
	return array[:n], func() { buffers.Put(array) }
}

// storePayload puts nothing in the store until the whole payload is verified. One
// that is larger than a block waits in a file.
func (s *stages) storePayload(ctx context.Context, e *pipestream.Entity, payload io.Reader) (err error) {
	v := valueOf(e)
	buf, giveBack := borrow(int(min(e.Length, maxRaw)) + 1)
	defer giveBack()
	n, err := io.ReadFull(payload, buf)
	switch {
	case err == nil:
		v.payload, err = s.storeLarge(ctx, e, buf, payload)
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		if v.payload, err = leafOf(e, n, func() ([]byte, error) { return buf[:n], nil }); err == nil {
			err = v.doc.blocks.put(v.payload.CID, buf[:n])
		}
	}
	if err != nil {
		return err
	}
	return v.solidify(e)
}

// solidify gives an entity the content that it has unless children replace it.
func (v *stored) solidify(e *pipestream.Entity) (err error) {
	v.content, v.isFolder = v.payload, e.ContentType == typeFolder && v.payload.Tsize == 0
	if v.isFolder && e.Children == 0 {
		v.content, err = newTree().build(paramsOf(v.doc.profile), v.doc.blocks.put)
	}
	return err
}

// leafOf returns the link to e's payload, which is a block of that size.
func leafOf(e *pipestream.Entity, size int, read func() ([]byte, error)) (unixfs.Link, error) {
	if e.ContentType != typeLeaf || valueOf(e).doc.profile != model.UnixFSV0 {
		return unixfs.Link{CID: rawCID(e.Checksum), Size: int64(size), Tsize: uint64(size)}, nil
	}
	c := cid.NewCidV0(multihashOf(e.Checksum))
	data, err := read()
	if err != nil {
		return unixfs.Link{}, err
	}
	// Links would let a pin reach blocks that never came.
	leaf, err := dag.Decode(c, data)
	if err != nil || leaf.Kind != dag.File || len(leaf.Links) > 0 {
		return unixfs.Link{}, invalid("entity %d is not a leaf of a UnixFS file", e.ID)
	}
	return unixfs.Link{CID: c, Size: leaf.Size, Tsize: uint64(size)}, nil
}

// storeLarge gives a payload the CID that `tswap add` would.
func (s *stages) storeLarge(ctx context.Context, e *pipestream.Entity, head []byte, rest io.Reader) (unixfs.Link, error) {
	if err := os.MkdirAll(s.spool, 0o700); err != nil {
		return unixfs.Link{}, err
	}
	if free, err := disk.Free(s.spool); err == nil && free/2 < uint64(e.Length) {
		return unixfs.Link{}, &pipestream.Error{Code: pipestream.EntityTooLarge, Message: fmt.Sprintf(
			"the node has no room for two copies of a payload of %d bytes; send it in chunks", e.Length)}
	}
	f, err := os.CreateTemp(s.spool, "")
	if err != nil {
		return unixfs.Link{}, err
	}
	defer os.Remove(f.Name())
	if _, err = f.Write(head); err == nil {
		_, err = io.Copy(f, rest)
	}
	if err := errors.Join(err, f.Close()); err != nil {
		return unixfs.Link{}, err
	}
	var weight atomic.Uint64
	doc := valueOf(e).doc
	imported, err := model.Import(ctx, f.Name(), func(b model.Block) error {
		weight.Add(uint64(len(b.Data)))
		return doc.blocks.put(b.CID, b.Data)
	}, model.ImportOptions{Profile: doc.profile})
	return unixfs.Link{CID: imported.CID, Size: imported.Bytes, Tsize: weight.Load()}, err
}

// holds asks only the index. recall reads the block, and so has the last word.
func (s *stages) holds(ctx context.Context, checksum []byte) bool {
	size, err := s.store.GetSize(ctx, rawCID(checksum))
	return err == nil && size <= maxRaw
}

func (s *stages) recall(ctx context.Context, e *pipestream.Entity) (int64, error) {
	v, c := valueOf(e), rawCID(e.Checksum)
	if kept, err := v.doc.blocks.intake.Keep(c); !kept || err != nil {
		return -1, err
	}
	size, err := s.store.GetSize(ctx, c)
	if err != nil || size > maxRaw {
		return -1, err
	}
	if v.payload, err = leafOf(e, size, func() ([]byte, error) { return s.store.Read(c, nil) }); err != nil {
		return -1, err
	}
	return int64(size), v.solidify(e)
}
