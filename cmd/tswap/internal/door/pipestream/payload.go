package pipestream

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

// buffers are one byte longer than a block. A read that fills one shows that the
// payload is larger than a block.
var buffers = sync.Pool{New: func() any { return new([maxRaw + 1]byte) }}

// borrow returns a buffer of n bytes, at most maxRaw+1, and the function that frees it.
func borrow(n int) (buf []byte, free func()) {
	if n <= pooledAbove {
		return make([]byte, n), func() {}
	}
	array := buffers.Get().(*[maxRaw + 1]byte)
	return array[:n], func() { buffers.Put(array) }
}

// storePayload stores an entity's bytes, but only once all of them are verified. A
// payload that is larger than a block waits in a file until then.
func (s *stages) storePayload(ctx context.Context, e *pipestream.Entity, payload io.Reader) (err error) {
	v := valueOf(e)
	buf, free := borrow(int(min(e.Length, maxRaw)) + 1)
	defer free()
	n, err := io.ReadFull(payload, buf)
	switch {
	case err == nil:
		v.payload, err = s.storeLarge(ctx, e, buf, payload)
	case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
		v.payload, err = leafOf(e, n, func() ([]byte, error) { return buf[:n], nil })
		if err == nil {
			err = v.doc.blocks.put(v.payload.CID, buf[:n])
		}
	}
	if err != nil {
		return err
	}
	return v.setContent(e)
}

// setContent sets an entity's content from its payload. If it has children, rehydrate
// replaces that.
func (v *stored) setContent(e *pipestream.Entity) (err error) {
	v.content = v.payload
	v.isFolder = e.ContentType == typeFolder && v.payload.Tsize == 0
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

// storeLarge stores a payload of several blocks, under the CID that `tswap add` would
// give it. head is what has been read of it already.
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
	_, err = f.Write(head)
	if err == nil {
		_, err = io.Copy(f, rest)
	}
	closeErr := f.Close()
	if err := errors.Join(err, closeErr); err != nil {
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

// holds reports whether the node seems to have a chunk, so that the sender may skip
// it. It asks only the store's index; recall reads the block, and may still say no.
func (s *stages) holds(ctx context.Context, checksum []byte) bool {
	size, err := s.store.GetSize(ctx, rawCID(checksum))
	return err == nil && size <= maxRaw
}

// recall uses a block that the node holds as e's payload, and returns its size. It
// returns -1 if the block is not there after all, and must be sent.
func (s *stages) recall(ctx context.Context, e *pipestream.Entity) (int64, error) {
	v := valueOf(e)
	c := rawCID(e.Checksum)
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
	return int64(size), v.setContent(e)
}
