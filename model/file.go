package model

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/tensorswap/tswap/internal/content/unixfs"
)

// A batch is a run of adjacent leaves that one goroutine reads with one call and hashes
// together, so that tiny tensors cost little more than large ones. It ends with the leaf
// that takes it to batchBytes, so it holds two leaves even of the largest size.
const (
	batchBytes  = 3 << 19
	batchLeaves = 256
)

type batch struct {
	chunks []unixfs.Chunk
	bytes  int

	done  chan struct{} // closed once links and err are set
	links []unixfs.Link
	err   error
}

type buffer struct{ data, scratch []byte }

// hashFile hashes e, and fails unless it stayed as the scan saw it.
func (im *importer) hashFile(ctx context.Context, e *entry) error {
	f, err := e.open(im.profile)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // only read
	e.tensors = len(f.Tensors)
	e.warning = f.Warning
	f.Tensors = nil
	if e.link, err = im.build(ctx, f.r, e.path, e.info.Size(), f.Cuts); err != nil {
		return err
	}
	return f.r.checkEnd()
}

// checkEnd fails if the file has grown or been replaced.
func (r fileReader) checkEnd() error {
	if n, _ := r.f.ReadAt(make([]byte, 1), r.e.info.Size()); n > 0 {
		return r.e.changedError()
	}
	return r.e.checkUnchanged(os.Stat(r.e.path))
}

// checkUnchanged takes the result of a Stat, and fails if the file is no longer the one
// that the scan saw.
func (e *entry) checkUnchanged(now fs.FileInfo, err error) error {
	if errors.Is(err, fs.ErrNotExist) ||
		err == nil && !(os.SameFile(e.info, now) && now.Size() == e.info.Size() && now.ModTime().Equal(e.info.ModTime())) {
		return e.changedError()
	}
	return err
}

func (e *entry) changedError() error {
	return fmt.Errorf("%q changed while it was being added; add it again when nothing is writing to it", e.displayPath)
}

// fileReader reports an early end of the file as a change.
type fileReader struct {
	f *os.File
	e *entry
}

func (r fileReader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.f.ReadAt(p, offset)
	if errors.Is(err, io.EOF) {
		err = r.e.changedError()
	}
	return n, err
}

// build makes the DAG of the size bytes of r, split at cuts. Batches are hashed
// in parallel and joined in order; only a few are ever outstanding.
func (im *importer) build(ctx context.Context, r io.ReaderAt, path string, size int64, cuts []int64) (unixfs.Link, error) {
	tree := im.params.NewFile(im.putNode)
	var pending []*batch
	defer func() {
		for _, b := range pending {
			<-b.done
		}
	}()
	// submit starts b, then joins the oldest batches until at most keep are left.
	submit := func(b *batch, keep int) error {
		if err := ctx.Err(); err != nil {
			return err
		}
		buf := <-im.buffers
		b.done = make(chan struct{})
		pending = append(pending, b)
		work := func() {
			b.err = im.hashBatch(b, buf, r, path)
			im.buffers <- buf
			close(b.done)
		}
		if keep == 0 {
			work()
		} else {
			go work()
		}
		for ; len(pending) > keep; pending = pending[1:] {
			if err := pending[0].join(tree); err != nil {
				return err
			}
		}
		return nil
	}
	next := new(batch)
	for c := range im.params.Chunks(size, cuts) {
		if next.bytes >= batchBytes || len(next.chunks) == batchLeaves {
			if err := submit(next, 4*cap(im.buffers)); err != nil {
				return unixfs.Link{}, err
			}
			next = new(batch)
		}
		next.chunks = append(next.chunks, c)
		next.bytes += c.Length
	}
	if err := submit(next, 0); err != nil {
		return unixfs.Link{}, err
	}
	return tree.Root()
}

// hashBatch reads a batch, puts its leaves and sets its links.
func (im *importer) hashBatch(b *batch, buf *buffer, r io.ReaderAt, path string) error {
	if buf.data == nil {
		buf.data = make([]byte, batchBytes+im.params.ChunkSize)
	}
	data := buf.data[:b.bytes]
	if n, err := r.ReadAt(data, b.chunks[0].Offset); n < len(data) {
		return err
	}
	chunks := make([][]byte, len(b.chunks))
	for i, c := range b.chunks {
		chunks[i] = data[:c.Length:c.Length]
		data = data[c.Length:]
	}
	b.links = make([]unixfs.Link, len(b.chunks))
	for i, leaf := range im.params.Leaves(&buf.scratch, chunks...) {
		block := Block{CID: leaf.CID, Data: leaf.Block}
		if c := b.chunks[i]; c.Length > 0 {
			block.Path = path
			block.Offset = c.Offset
			block.Skip = leaf.Skip
			block.Length = c.Length
		}
		if err := im.put(block); err != nil {
			return err
		}
		b.links[i] = leaf.Link
	}
	im.advance(int64(b.bytes))
	return nil
}

// join waits for b and adds its leaves to tree.
func (b *batch) join(tree *unixfs.File) error {
	<-b.done
	if b.err != nil {
		return b.err
	}
	for i, l := range b.links {
		if err := tree.Add(l, b.chunks[i].Last); err != nil {
			return err
		}
	}
	return nil
}
