package node

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"

	"github.com/ipfs/go-cid"
	car "github.com/ipld/go-car/v2"
	"github.com/ipld/go-car/v2/storage"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// maxCARHeader is room for some 25,000 roots.
	maxCARHeader = 1 << 20
	carBuffer    = 64 << 10
)

// ImportOptions adjusts ImportCAR.
type ImportOptions struct {
	// Name names the pins.
	Name string `json:"name,omitempty"`
	// NoPin stores the blocks and pins nothing, as suits a CAR that holds only a
	// part of its DAG. They stay until they are collected.
	NoPin bool `json:"no_pin,omitempty"`
}

// Imported is what ImportCAR did.
type Imported struct {
	Roots  []string `json:"roots"`
	Blocks int64    `json:"blocks"`
	Bytes  int64    `json:"bytes"`
}

// ImportCAR verifies and stores the blocks of a CAR, of version 1 or 2, and pins its
// roots. It pins none unless the node then holds all that they lead to. When it
// returns, that is durable.
func (n *Node) ImportCAR(ctx context.Context, r io.Reader, o ImportOptions) (Imported, error) {
	if err := checkPinName(o.Name); err != nil {
		return Imported{}, err
	}
	if o.NoPin && o.Name != "" {
		return Imported{}, invalid("--name names a pin, so it cannot go with --no-pin")
	}
	job := n.store.Begin()
	defer job.End()
	// Nothing can interrupt a read of r, so Close does not wait for this part. A
	// closed store refuses its writes.
	roots, result, err := readCAR(ctx, r, func(c cid.Cid, block []byte) error {
		defer n.provider.Stored(c)
		return job.Write(c, block)
	})
	ctx, leave, closed := n.enter(ctx)
	if closed != nil {
		return Imported{}, closed
	}
	defer leave()
	switch {
	case err != nil:
	case o.NoPin || len(roots) == 0:
		err = n.store.Sync()
	default:
		err = n.pinHeld(ctx, job, roots, o.Name)
	}
	if err != nil {
		return Imported{}, fmt.Errorf("import the CAR: %w", err)
	}
	return result, nil
}

// readCAR passes each block to put, verified and concurrently.
func readCAR(ctx context.Context, r io.Reader, put func(cid.Cid, []byte) error) ([]cid.Cid, Imported, error) {
	result := Imported{Roots: []string{}}
	blocks, err := car.NewBlockReader(bufio.NewReaderSize(r, carBuffer), car.MaxAllowedHeaderSize(maxCARHeader))
	if err != nil {
		return nil, result, fmt.Errorf("it does not start with a CAR header of at most %d bytes: %w", maxCARHeader, err)
	}
	for _, root := range blocks.Roots {
		if err := dag.Check(root); err != nil {
			return nil, result, err
		}
		result.Roots = append(result.Roots, root.String())
	}
	g, running := errgroup.WithContext(ctx)
	g.SetLimit(runtime.GOMAXPROCS(0) + 2)
	for running.Err() == nil {
		c, block, err := nextBlock(blocks)
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, result, cmp.Or(g.Wait(), fmt.Errorf("after %d blocks: %w", result.Blocks, err))
		}
		result.Blocks++
		result.Bytes += int64(len(block))
		g.Go(func() error {
			defer wire.Free(block)
			if !dag.Verify(c, block) {
				return fmt.Errorf("block %s does not match its CID, so the file is damaged", c)
			}
			return put(c, block)
		})
	}
	return blocks.Roots, result, cmp.Or(g.Wait(), context.Cause(ctx))
}

var errCARCutShort = errors.New("the file is cut short")

// nextBlock returns a block in a pooled buffer, unverified, or io.EOF.
func nextBlock(blocks *car.BlockReader) (cid.Cid, []byte, error) {
	c, content, size, err := blocks.NextReader()
	switch {
	case err == io.EOF: //nolint:errorlint // a wrapped one is from the middle of a CID
		return c, nil, io.EOF
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		return c, nil, errCARCutShort
	case err != nil:
		return c, nil, err
	}
	if err := dag.Check(c); err != nil {
		return c, nil, err
	}
	if size > dag.MaxBlockSize {
		return c, nil, fmt.Errorf("block %s has %d bytes; the limit is %d", c, size, dag.MaxBlockSize)
	}
	block := wire.Alloc(int(size))
	if _, err = io.ReadFull(content, block); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = errCARCutShort
	}
	return c, block, err
}

// pinHeld pins roots if the node holds all beneath them, and copies into the repo
// what it holds only in place.
func (n *Node) pinHeld(ctx context.Context, job *blockstore.Job, roots []cid.Cid, name string) error {
	seen := heldWalk{}
	for _, root := range roots {
		err := seen.from(ctx, []cid.Cid{root}, func(c cid.Cid) ([]dag.Link, error) {
			stored, err := job.Stored(c)
			if err != nil || stored && c.Type() == cid.Raw {
				return nil, err
			}
			var buf buffers
			defer buf.free()
			block, err := job.Read(c, buf.alloc)
			if err == nil && !stored {
				err = job.Write(c, block)
			}
			if err != nil {
				return nil, err
			}
			return dag.Links(c, block)
		})
		if errors.Is(err, blockstore.ErrNotFound) {
			return fmt.Errorf("nothing was pinned, because it holds only a part of %[1]s: %[2]w; "+
				"`tswap pin add %[1]s` fetches the rest, and --no-pin imports a part", root, err)
		} else if err != nil {
			return err
		}
	}
	for _, root := range roots {
		if err := n.pin(blockstore.Pin{CID: root, Name: name}); err != nil {
			return err
		}
	}
	return nil
}

// ExportCAR writes all that ref leads to as a CAR of version 1: depth first, and each
// block once. ref may also be a pin's name. What the node lacks, it fetches and keeps
// until that is collected.
func (n *Node) ExportCAR(ctx context.Context, ref string, w io.Writer, o FetchOptions) error {
	parsed, _, err := n.refOrName(ctx, ref)
	if err != nil {
		return err
	}
	f, err := n.begin(ctx, "export", parsed.String(), o, keepsNothing)
	if err != nil {
		return err
	}
	// Nothing can interrupt a write to w, so the fetch writes to a pipe, which Close
	// can break.
	content, feed := io.Pipe()
	context.AfterFunc(f.Context(), func() { _ = feed.Close() })
	done := make(chan error, 1)
	go func() {
		root, err := f.target()
		if err == nil {
			err = n.writeCAR(f, root, feed)
		}
		if errors.Is(err, io.ErrClosedPipe) {
			err = cmp.Or(context.Cause(f.Context()), err)
		}
		done <- f.end(err)
	}()
	if _, err := io.CopyBuffer(struct{ io.Writer }{w}, content, make([]byte, 4*carBuffer)); err != nil {
		content.CloseWithError(err)
		return cmp.Or(err, <-done) // once the fetch has ended
	}
	return <-done
}

func (n *Node) writeCAR(f *fetch, root cid.Cid, w io.Writer) error {
	buffered := bufio.NewWriterSize(w, carBuffer)
	out, err := storage.NewWritable(buffered, []cid.Cid{root}, car.WriteAsCarV1(true), car.AllowDuplicatePuts(true))
	if err != nil {
		return err
	}
	var buf buffers
	defer buf.free()
	seen := map[cid.Cid]struct{}{}
	for todo := []cid.Cid{root}; len(todo) > 0; {
		if err := context.Cause(f.Context()); err != nil {
			return err
		}
		c := todo[len(todo)-1]
		todo = todo[:len(todo)-1]
		if _, ok := seen[c]; ok {
			continue
		}
		seen[c] = struct{}{}
		block, err := f.job.Read(c, buf.alloc)
		if err != nil {
			// One crawl fetches all that is lacking at full speed.
			if err = n.fetchLacking(f, root); err == nil {
				block, err = f.job.Read(c, buf.alloc)
			}
		}
		if err != nil {
			return err
		}
		links, err := dag.Links(c, block)
		if err != nil {
			return err
		}
		if err := out.Put(f.Context(), c.KeyString(), block); err != nil {
			return err
		}
		for _, l := range slices.Backward(links) {
			todo = append(todo, l.CID)
		}
	}
	return buffered.Flush()
}

// fetchLacking stores the blocks under root that the node cannot read.
func (n *Node) fetchLacking(f *fetch, root cid.Cid) error {
	return f.Blocks(root, func(c cid.Cid, block []byte) error {
		var buf buffers
		defer buf.free()
		if _, err := f.job.Read(c, buf.alloc); err == nil {
			return nil
		}
		defer n.provider.Stored(c)
		return f.job.Write(c, block)
	})
}
