package session

import (
	"bytes"
	"errors"
	"fmt"
	"sort"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/scheduler"
)

// ErrMalformed marks a DAG that contradicts itself or is past a limit.
var ErrMalformed = errors.New("malformed DAG")

const (
	// leafOverhead is the most that dag-pb adds to a leaf's bytes. A link that
	// claims more is taken to lead to further links.
	leafOverhead = 32
	// nodeSize is a guess at the size of a block of links.
	nodeSize = 4 << 10
	// siblingsAhead is how many of a node's subtrees are opened ahead of need.
	siblingsAhead = 4
)

// File is a UnixFS file in a session. It keeps the part of its tree that has
// been opened and may be needed again. It is safe for concurrent use.
//
// Deprecated: Use package node to read files. File keeps working.
type File struct {
	s    *Session
	cid  cid.Cid
	path string
	root *branch
	sink *Sink

	mu sync.Mutex
	// sunk holds the offsets of the leaves that the sink has had and that another span
	// or ReadAt may also cover.
	sunk        map[int64]struct{}
	smallMisses int // reads of small leaves that were not at hand

	// subtreeMu lets only one fetchSubtree at a time hold its content in memory.
	subtreeMu sync.Mutex
}

// Sink takes every byte of a file exactly once, in whole leaves, whichever span
// or ReadAt came upon them.
//
// Deprecated: Use node.Node.Get to write files. Sink keeps working.
type Sink struct {
	// Put is called concurrently, and must not keep the piece's bytes.
	Put func(Piece) error
	// Resume, if not nil, reads what an earlier run may have left at an offset.
	// A leaf that it gives correctly is not fetched, and is put with InPlace set.
	Resume func(b []byte, offset int64) bool
	// WriteAhead, if not nil, is offered the bytes of short neighbouring leaves that
	// arrived together. Unless it fails, each is then put with InPlace set.
	WriteAhead func(b []byte, offset int64) error
}

func (s *Sink) writeAhead(b []byte, offset int64) error { return s.WriteAhead(b, offset) }

// Piece is a verified run of a file's bytes.
//
// Deprecated: Use package node to read files. Piece keeps working.
type Piece struct {
	Offset int64
	Data   []byte
	// When Data is all the content of a leaf, Block is that leaf, named CID, and
	// Data starts at Skip in it. Otherwise Block is nil.
	CID     cid.Cid
	Block   []byte
	Skip    int
	InPlace bool
}

// branch is a block of a file that may have links, and its place in the file.
type branch struct {
	offset, size int64
	depth        int
	loaded       chan struct{}
	// These are set when loaded is closed.
	err      error
	data     []byte // the block's own bytes of the file
	links    []dag.Link
	ends     []int64         // where each link's bytes end in the file
	children map[int]*branch // guarded by File.mu
}

// File returns the file that an entry is. With a sink, its bytes go there.
func (s *Session) File(e Entry, sink *Sink) *File {
	f := &File{s: s, cid: e.CID, path: e.Path, sink: sink, sunk: make(map[int64]struct{})}
	f.root = &branch{size: e.Node.Size, loaded: make(chan struct{})}
	f.fill(f.root, e.Node)
	return f
}

// Size returns the file's length.
func (f *File) Size() int64 { return f.root.size }

// SkippedBlocks reports whether a file has linked to a block that holds none of its
// bytes, and which was therefore not fetched.
func (s *Session) SkippedBlocks() bool { return s.skipped.Load() }

// fill sets b from its decoded block, and marks it loaded.
func (f *File) fill(b *branch, n *dag.Node) {
	b.data = bytes.Clone(n.Data)
	b.links = n.Links
	b.ends = make([]int64, len(n.Links))
	end := b.offset + int64(len(n.Data))
	for i, l := range n.Links {
		end += l.Size
		if l.Size == 0 {
			f.s.skipped.Store(true)
		}
		b.ends[i] = end
	}
	close(b.loaded)
}

// overlap returns the range of b's links that hold any of the bytes [from, to).
func (b *branch) overlap(from, to int64) (first, end int) {
	first = sort.Search(len(b.ends), func(i int) bool { return b.ends[i] > from })
	end = sort.Search(len(b.ends), func(i int) bool { return b.start(i) >= to })
	return first, max(first, end)
}

func (b *branch) start(i int) int64 { return b.ends[i] - b.links[i].Size }

// isLeaf guesses from a link alone, so that leaves can be queued by the thousand
// without waiting for any. A wrong guess costs speed, not correctness.
func isLeaf(l dag.Link) bool {
	return l.CID.Type() == cid.Raw || l.Size <= dag.MaxBlockSize && l.Tsize-uint64(l.Size) <= leafOverhead
}

// decodePart decodes a block of the file, and checks that it has the size that its
// parent gave.
func (f *File) decodePart(c cid.Cid, block []byte, size int64) (*dag.Node, error) {
	n, err := dag.Decode(c, block)
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	case n.Kind != dag.File:
		return nil, fmt.Errorf("%w: block %s inside file %s is a %v", ErrMalformed, c, f.cid, n.Kind)
	case n.Size != size:
		return nil, fmt.Errorf("%w: block %s of file %s holds %d bytes, but its parent says %d", ErrMalformed, c, f.cid, n.Size, size)
	}
	return n, nil
}

// open starts to load the subtree under b's link i, unless that has been done.
func (f *File) open(b *branch, i int, u scheduler.Urgency) *branch {
	f.mu.Lock()
	child, started := b.children[i]
	if !started {
		if b.children == nil {
			b.children = make(map[int]*branch)
		}
		child = &branch{offset: b.start(i), size: b.links[i].Size, depth: b.depth + 1, loaded: make(chan struct{})}
		b.children[i] = child
	}
	f.mu.Unlock()
	if started {
		return child
	}

	c := b.links[i].CID
	u.Dependents = true
	req := &request{cid: c, size: nodeSize, urgency: u, file: f.cid, path: f.path, handle: func(block []byte) error {
		n, err := f.decodePart(c, block, child.size)
		if err == nil {
			err = f.s.keep(c, block)
		}
		if err == nil {
			f.fill(child, n)
		}
		return err
	}}
	var err error
	if child.depth > dag.MaxDepth {
		err = fmt.Errorf("%w: file %s is more than %d levels deep", ErrMalformed, f.cid, dag.MaxDepth)
	} else {
		err = f.s.submit(req)
		if !f.s.opts.Offline && f.s.ctx.Err() != nil {
			// The handler may still be filling child. Its waiters see the session end.
			return child
		}
	}
	if err != nil {
		child.err = err
		close(child.loaded)
	}
	return child
}

// keep stores a block that gives a DAG its shape. With those and references to
// its leaves, a download can be served.
func (s *Session) keep(c cid.Cid, block []byte) error {
	if s.opts.Offline {
		return nil
	}
	return s.store.Write(c, block)
}

func (f *File) await(b *branch) error {
	if err := f.s.await(b.loaded); err != nil {
		return err
	}
	return b.err
}

// leafAt returns the leaf that starts at offset, if one of that size does.
func (f *File) leafAt(offset, size int64) (cid.Cid, bool) {
	if len(f.root.links) == 0 {
		return f.cid, offset == 0 && size == f.Size()
	}
	for b := f.root; f.await(b) == nil; {
		i, end := b.overlap(offset, offset+1)
		if i == end {
			break
		}
		if l := b.links[i]; isLeaf(l) {
			return l.CID, b.start(i) == offset && l.Size == size
		}
		b = f.open(b, i, scheduler.Urgency{})
	}
	return cid.Undef, false
}
