package session

import (
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/tensorswap/tswap/internal/content/dag"
)

// These build UnixFS blocks on a peer by hand, so that a test can make them lie.

const (
	unixfsDir  = 1
	unixfsFile = 2
)

func bytesField(b []byte, field protowire.Number, v []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, field, protowire.BytesType), v)
}

func numberField(b []byte, field protowire.Number, v uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, field, protowire.VarintType), v)
}

func (p *fakePeer) leaf(content string) dag.Link {
	p.hold(rawCID(content), []byte(content))
	return dag.Link{CID: rawCID(content), Size: int64(len(content)), Tsize: uint64(len(content))}
}

// node makes a dag-pb block. own is a file's bytes that come before those of its links.
func (p *fakePeer) node(kind uint64, own string, links []dag.Link) dag.Link {
	made := dag.Link{Size: int64(len(own))}
	var block []byte
	data := numberField(nil, 1, kind)
	if own != "" {
		data = bytesField(data, 2, []byte(own))
	}
	for _, l := range links {
		link := bytesField(nil, 1, l.CID.Bytes())
		link = bytesField(link, 2, []byte(l.Name))
		link = numberField(link, 3, l.Tsize)
		block = bytesField(block, 2, link)
		made.Tsize += l.Tsize
		if kind == unixfsFile {
			data = numberField(data, 4, uint64(l.Size))
			made.Size += l.Size
		}
	}
	block = bytesField(block, 1, data)
	made.CID = hashCID(cid.DagProtobuf, block)
	made.Tsize += uint64(len(block))
	p.hold(made.CID, block)
	return made
}

func (p *fakePeer) file(links ...dag.Link) dag.Link   { return p.node(unixfsFile, "", links) }
func (p *fakePeer) folder(links ...dag.Link) dag.Link { return p.node(unixfsDir, "", links) }

func named(name string, l dag.Link) dag.Link {
	l.Name = name
	return l
}

// testFile is a file of random bytes, with four links to a node.
type testFile struct {
	root    dag.Link
	leaves  []dag.Link
	content []byte
}

func (p *fakePeer) randomFile(leaves, leafSize int) testFile {
	f := testFile{content: make([]byte, leaves*leafSize)}
	_, _ = rand.NewChaCha8([32]byte{}).Read(f.content)
	for chunk := range slices.Chunk(f.content, leafSize) {
		f.leaves = append(f.leaves, p.leaf(string(chunk)))
	}
	level := f.leaves
	for len(level) > 1 {
		var parents []dag.Link
		for children := range slices.Chunk(level, 4) {
			parents = append(parents, p.file(children...))
		}
		level = parents
	}
	f.root = level[0]
	return f
}

// leavesAsked returns the index of each of f's leaves that p was asked for, in order.
func (f testFile) leavesAsked(p *fakePeer) (indexes []int) {
	for _, c := range p.asked() {
		if i := slices.IndexFunc(f.leaves, func(l dag.Link) bool { return l.CID == c }); i >= 0 {
			indexes = append(indexes, i)
		}
	}
	return indexes
}

// open resolves a file's root.
func (r *rig) open(s *Session, root dag.Link, sink *Sink) *File {
	r.Helper()
	e, err := s.Resolve(root.CID, nil)
	r.check(err)
	return s.File(e, sink)
}

// output takes the pieces of a file, and counts their bytes.
type output struct {
	mu           sync.Mutex
	data         []byte
	put, inPlace int
}

func newOutput(size int64) *output { return &output{data: make([]byte, size)} }

func (o *output) Put(p Piece) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.put += len(p.Data)
	if p.InPlace {
		o.inPlace += len(p.Data)
	} else {
		copy(o.data[p.Offset:], p.Data)
	}
	return nil
}

// readAll fetches a whole file in a session of its own.
func (r *rig) readAll(p *fakePeer, root dag.Link) (string, error) {
	r.Helper()
	s := r.start(Options{}, p)
	f := r.open(s, root, nil)
	out := newOutput(min(f.Size(), 1<<20))
	err := s.Fetch([]Span{{File: f, Size: f.Size(), Put: out.Put}})
	s.End(err)
	return string(out.data), err
}
