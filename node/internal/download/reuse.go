package download

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"runtime"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/session"
)

const (
	// comparers is how many of a file's branches are fetched and compared at once.
	comparers = 16
	// patience is by how many bytes the leaves that differ may outweigh those that match
	// before the rest of a file is taken to differ. It keeps a new version from costing a
	// hash of all the old one.
	patience = 32 << 20
	// maxParts is enough for 1 TiB in leaves of 256 KiB.
	maxParts = 1 << 22
)

// comparison checks a file at the destination against the DAG of the one that is wanted
// there. It fetches the branches, and no leaf that it can make from the file. The store
// learns where each matching leaf is, so that a file which differs is fetched only in part.
type comparison struct {
	*download
	path string
	file *os.File
	// patience is 0 if the file cannot be overwritten, so that one difference settles it.
	patience int64
	workers  *errgroup.Group
	// buffers holds one for each leaf that may be hashed at once.
	buffers           chan []byte
	matched, differed atomic.Int64
	parts             atomic.Int64
	abandoned         atomic.Bool
}

// reuse keeps the file at the destination if it is e, and reports whether it did.
func (d *download) reuse(e session.Entry) (bool, error) {
	file, size := d.out.Existing(e.Path)
	if file == nil {
		return false, nil
	}
	defer file.Close()
	if size != e.Node.Size && !d.out.Overwrites() {
		return false, nil
	}
	c := &comparison{download: d, path: e.Path, file: file, workers: new(errgroup.Group), buffers: make(chan []byte, runtime.GOMAXPROCS(0))}
	if d.out.Overwrites() {
		c.patience = patience
	}
	for range cap(c.buffers) {
		c.buffers <- nil
	}
	c.workers.SetLimit(comparers)
	c.workers.Go(func() error { return c.node(e.CID, e.Block, e.Node, 0, 0) })
	if err := c.workers.Wait(); err != nil {
		return false, err
	}
	kept := size == e.Node.Size && c.matched.Load() == size && !c.abandoned.Load()
	var err error
	if kept {
		kept, err = d.out.Keep(e.Path)
	}
	if !kept {
		d.fetch.Advance(-c.matched.Load()) // they count when they are written
	}
	return kept, err
}

func (c *comparison) settled() bool {
	differed := c.differed.Load()
	return c.abandoned.Load() || differed > 0 && (c.patience == 0 || differed > c.matched.Load()+c.patience)
}

// node compares a block's own bytes, and all beneath it, with the file from offset.
func (c *comparison) node(id cid.Cid, block []byte, n *dag.Node, offset int64, depth int) error {
	same := holdsAt(c.file, n.Data, offset)
	if same {
		c.count(len(n.Data))
	} else {
		c.differed.Add(int64(len(n.Data)))
	}
	var err error
	if same && len(n.Links) == 0 {
		err = c.refer(id, block, blockstore.Ref{Path: c.out.Final(c.path), Offset: offset, Skip: n.Skip, Length: len(n.Data)})
	} else {
		err = c.fetch.Job.Write(id, block)
	}
	offset += int64(len(n.Data))
	for _, l := range n.Links {
		if err != nil || c.settled() {
			break
		}
		at := offset
		offset += l.Size
		compare := func() error { return c.link(l, at, depth+1) }
		started := c.workers.TryGo(compare)
		if !started {
			err = compare()
		}
	}
	return err
}

func (c *comparison) count(matched int) {
	c.matched.Add(int64(matched))
	c.fetch.Advance(int64(matched))
}

func (c *comparison) link(l dag.Link, offset int64, depth int) error {
	if err := context.Cause(c.fetch.Context()); err != nil {
		return err
	}
	// Each part costs a block, so a DAG of absurd shape is left for the fetch to judge.
	parts := c.parts.Add(1)
	if depth > dag.MaxDepth || parts > maxParts {
		c.abandoned.Store(true)
		return nil
	}
	matched, err := c.leaf(l, offset)
	if matched || err != nil {
		return err
	}
	if l.CID.Type() == cid.Raw {
		c.differed.Add(l.Size)
		return nil
	}
	block, err := c.fetch.Block(l.CID)
	if err != nil {
		return err
	}
	n, err := dag.Decode(l.CID, block)
	if err != nil {
		return fmt.Errorf("%w: %w", session.ErrMalformed, err)
	}
	if n.Kind != dag.File || n.Size != l.Size {
		return fmt.Errorf("%w: block %s is not the %d bytes of a file that its parent says", session.ErrMalformed, l.CID, l.Size)
	}
	// Where leaves look like branches, going on would fetch them twice.
	if len(n.Links) == 0 && !holdsAt(c.file, n.Data, offset) {
		c.abandoned.Store(true)
		return nil
	}
	return c.node(l.CID, block, n, offset, depth)
}

// leaf reports whether the file's bytes at offset make the block that l links to.
func (c *comparison) leaf(l dag.Link, offset int64) (bool, error) {
	if l.Size > dag.MaxBlockSize {
		return false, nil
	}
	buffer := <-c.buffers
	defer func() { c.buffers <- buffer }()
	if int64(len(buffer)) < l.Size {
		buffer = make([]byte, l.Size)
	}
	content := buffer[:l.Size]
	_, readErr := c.file.ReadAt(content, offset)
	block, skip, rebuilt := dag.Rebuild(l.CID, content)
	if readErr != nil || !rebuilt {
		return false, nil
	}
	c.count(len(content))
	return true, c.refer(l.CID, block, blockstore.Ref{Path: c.out.Final(c.path), Offset: offset, Skip: skip, Length: len(content)})
}

// holdsAt reports whether file has want at offset.
func holdsAt(file *os.File, want []byte, offset int64) bool {
	got := make([]byte, len(want))
	_, err := file.ReadAt(got, offset)
	return err == nil && bytes.Equal(got, want)
}

// reuseSmall is reuse for a file whose content is at hand.
func (d *download) reuseSmall(path string, content []byte) (bool, error) {
	file, size := d.out.Existing(path)
	if file == nil {
		return false, nil
	}
	defer file.Close()
	if size != int64(len(content)) || !holdsAt(file, content, 0) {
		return false, nil
	}
	return d.out.Keep(path)
}

// readSmall returns what may be the content of a file of one block: what an earlier run
// wrote, or else what is at the destination.
func (d *download) readSmall(path string, alloc func(int) []byte) []byte {
	if d.out.Resumed() {
		if content := d.out.ReadSmall(path, dag.MaxBlockSize, alloc); content != nil {
			return content
		}
	}
	file, size := d.out.Existing(path)
	if file == nil {
		return nil
	}
	defer file.Close()
	if size > dag.MaxBlockSize {
		return nil
	}
	content := alloc(int(size))
	if _, err := file.ReadAt(content, 0); err != nil {
		return nil
	}
	return content
}
