// Package car moves DAGs into and out of a node's store as CAR files.
package car

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"

	"github.com/ipfs/go-cid"
	gocar "github.com/ipld/go-car/v2"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// maxHeader is room for some 25,000 roots.
	maxHeader  = 1 << 20
	bufferSize = 64 << 10
)

var errCutShort = errors.New("the file is cut short")

// Contents is what a CAR held.
type Contents struct {
	Roots         []cid.Cid
	Blocks, Bytes int64
}

// Import verifies the blocks of a CAR, of version 1 or 2, and writes them in job.
func Import(ctx context.Context, r io.Reader, job *blockstore.Job) (Contents, error) {
	reader, err := gocar.NewBlockReader(bufio.NewReaderSize(r, bufferSize), gocar.MaxAllowedHeaderSize(maxHeader))
	if err != nil {
		return Contents{}, fmt.Errorf("it does not start with a CAR header of at most %d bytes: %w", maxHeader, err)
	}
	for _, root := range reader.Roots {
		if err := dag.Check(root); err != nil {
			return Contents{}, err
		}
	}
	contents := Contents{Roots: reader.Roots}
	writers, writing := errgroup.WithContext(ctx)
	writers.SetLimit(runtime.GOMAXPROCS(0) + 2)
	for writing.Err() == nil {
		c, block, err := nextBlock(reader)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			writeErr := writers.Wait()
			return Contents{}, cmp.Or(writeErr, fmt.Errorf("after %d blocks: %w", contents.Blocks, err))
		}
		contents.Blocks++
		contents.Bytes += int64(len(block))
		writers.Go(func() error {
			defer wire.Free(block)
			if !dag.Verify(c, block) {
				return fmt.Errorf("block %s does not match its CID, so the file is damaged", c)
			}
			return job.Write(c, block)
		})
	}
	if err := writers.Wait(); err != nil {
		return Contents{}, err
	}
	return contents, context.Cause(ctx)
}

// nextBlock returns a block in a pooled buffer, unverified, or io.EOF.
func nextBlock(reader *gocar.BlockReader) (cid.Cid, []byte, error) {
	c, content, size, err := reader.NextReader()
	if err == io.EOF { //nolint:errorlint // a wrapped one is from the middle of a CID
		return c, nil, io.EOF
	}
	if err != nil {
		return c, nil, explainEOF(err)
	}
	if err := dag.Check(c); err != nil {
		return c, nil, err
	}
	if size > dag.MaxBlockSize {
		return c, nil, fmt.Errorf("block %s has %d bytes; the limit is %d", c, size, dag.MaxBlockSize)
	}
	block := wire.Alloc(int(size))
	_, err = io.ReadFull(content, block)
	return c, block, explainEOF(err)
}

func explainEOF(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return errCutShort
	}
	return err
}

// Complete readies roots to be pinned. It fails unless the node holds all beneath them,
// and copies into the repo what it holds only in place.
func Complete(ctx context.Context, job *blockstore.Job, roots []cid.Cid) error {
	walk := blockstore.Walk{Visit: func(l blockstore.Link) ([]blockstore.Link, error) { return ensureStored(job, l.CID) }}
	for _, root := range roots {
		err := walk.InParallel(ctx, root)
		if errors.Is(err, blockstore.ErrNotFound) {
			return fmt.Errorf("nothing was pinned, because it holds only a part of %[1]s: %[2]w; "+
				"`tswap pin add %[1]s` fetches the rest, and --no-pin imports a part", root, err)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ensureStored copies a block into the repo unless it is there, and returns its links.
func ensureStored(job *blockstore.Job, c cid.Cid) ([]dag.Link, error) {
	stored, err := job.Stored(c)
	if err != nil {
		return nil, err
	}
	if stored && c.Type() == cid.Raw {
		return nil, nil
	}
	var scratch wire.Scratch
	defer scratch.Free()
	block, err := job.Read(c, scratch.Alloc)
	if err != nil {
		return nil, err
	}
	if !stored {
		if err := job.Write(c, block); err != nil {
			return nil, err
		}
	}
	return dag.Links(c, block)
}
