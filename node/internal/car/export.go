package car

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"

	"github.com/ipfs/go-cid"
	gocar "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/fetch"
)

// Export writes all that the ref of f leads to as a CAR of version 1, depth first and each
// block once, and finishes f. What the node lacks, it fetches into the store.
func Export(f *fetch.Fetch, w io.Writer) error {
	// Nothing can interrupt a write to w. So the fetch writes to a pipe, which closing the
	// node can break, and the caller's goroutine copies from that.
	pipeReader, pipeWriter := io.Pipe()
	context.AfterFunc(f.Context(), func() { _ = pipeWriter.Close() })
	finished := make(chan error, 1)
	go func() {
		err := write(f, pipeWriter)
		if errors.Is(err, io.ErrClosedPipe) {
			err = cmp.Or(context.Cause(f.Context()), err)
		}
		finished <- f.Finish(err)
	}()
	plainWriter := struct{ io.Writer }{w} // with no ReadFrom, which would ignore the buffer
	_, copyErr := io.CopyBuffer(plainWriter, pipeReader, make([]byte, 4*bufferSize))
	if copyErr != nil {
		pipeReader.CloseWithError(copyErr)
	}
	fetchErr := <-finished
	return cmp.Or(copyErr, fetchErr)
}

func write(f *fetch.Fetch, w io.Writer) error {
	root, err := f.Target()
	if err != nil {
		return err
	}
	buffered := bufio.NewWriterSize(w, bufferSize)
	// Kubo writes the blocks that are inside their CIDs too.
	out, err := storage.NewWritable(buffered, []cid.Cid{root}, gocar.WriteAsCarV1(true), gocar.AllowDuplicatePuts(true), gocar.StoreIdentityCIDs(true))
	if err != nil {
		return err
	}
	var scratch wire.Scratch
	defer scratch.Free()
	walk := blockstore.Walk{Visit: func(l blockstore.Link) ([]blockstore.Link, error) {
		block, err := readOrFetch(f, root, l.CID, &scratch)
		if err != nil {
			return nil, err
		}
		links, err := dag.Links(l.CID, block)
		if err != nil {
			return nil, err
		}
		return links, out.Put(f.Context(), l.CID.KeyString(), block)
	}}
	if err := walk.From(f.Context(), root); err != nil {
		return err
	}
	return buffered.Flush()
}

// readOrFetch returns block c. At the first block that the node lacks, it fetches all that
// it lacks under root, since one crawl runs at full speed.
func readOrFetch(f *fetch.Fetch, root, c cid.Cid, scratch *wire.Scratch) ([]byte, error) {
	if block, err := f.Job.Read(c, scratch.Alloc); err == nil {
		return block, nil
	}
	if err := f.Blocks(root, func(c cid.Cid, block []byte) error { return storeIfLacking(f.Job, c, block) }); err != nil {
		return nil, err
	}
	return f.Job.Read(c, scratch.Alloc)
}

// storeIfLacking stores a block unless the node can read it, in place or from the repo.
func storeIfLacking(job *blockstore.Job, c cid.Cid, block []byte) error {
	var scratch wire.Scratch
	defer scratch.Free()
	if _, err := job.Read(c, scratch.Alloc); err == nil {
		return nil
	}
	return job.Write(c, block)
}
