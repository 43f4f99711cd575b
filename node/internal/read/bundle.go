package read

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"sort"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/session"
)

// Part is node.Part.
type Part struct {
	Entry  int
	Offset int64
	Size   int64
	Tensor string
	DType  string
	Shape  []int64
}

// Bundle is what a download would write, as one stream: the bytes of its parts, one after
// another. Its fields are those of node.Manifest.
type Bundle struct {
	CID     cid.Cid
	Name    string
	Entries []Entry
	Parts   []Part
	Size    int64

	fetch *fetch.Fetch
	// The stream is header and then the spans. ends has where in it each span ends.
	header []byte
	spans  []session.Span
	ends   []int64
}

// OpenBundle lists the ref, or the tensors that match globs unless that is nil. With
// split, each tensor of a whole file is a part of its own.
func OpenBundle(f *fetch.Fetch, globs *plan.Globs, split bool) (*Bundle, error) {
	root, err := f.Root()
	if err != nil {
		return nil, err
	}
	b := &Bundle{CID: root.CID, fetch: f}
	if globs != nil {
		err = b.planSelection(root, globs)
	} else {
		err = b.planTree(root, split)
	}
	if err != nil {
		return nil, err
	}
	f.Expect(b.Size)
	return b, nil
}

// add appends a span to the stream, as the part of an entry that starts at offset.
func (b *Bundle) add(span session.Span, entry int, offset int64) {
	if span.Size == 0 && span.Tensor == nil {
		return
	}
	part := Part{Entry: entry, Offset: offset, Size: span.Size, Tensor: span.Name}
	if span.Tensor != nil {
		part.DType, part.Shape = span.Tensor.DType, span.Tensor.Shape
	}
	b.Size += span.Size
	b.Parts = append(b.Parts, part)
	b.spans = append(b.spans, span)
	b.ends = append(b.ends, b.Size)
}

func (b *Bundle) planSelection(root session.Entry, globs *plan.Globs) error {
	selection, err := plan.Select(b.fetch, root, globs, nil)
	if err != nil {
		return err
	}
	b.Name = plan.SelectionName(b.fetch.Ref)
	b.Entries = []Entry{{Type: "file", Size: selection.Size}}
	b.header = selection.Header
	b.Size = int64(len(b.header))
	b.Parts = []Part{{Size: b.Size}}
	for i, t := range selection.Tensors {
		b.add(plan.TensorSpan(b.fetch, t, nil), 0, selection.Offsets[i])
	}
	return nil
}

func (b *Bundle) planTree(root session.Entry, split bool) error {
	if err := refuseSymlink(root); err != nil {
		return err
	}
	b.Name = b.fetch.Ref.Name()
	files, err := b.list(root)
	if err != nil {
		return err
	}
	if split {
		if err := plan.ReadLayouts(files); err != nil {
			return err
		}
	}
	entryOf := make(map[*session.File]int)
	var total int64
	for _, file := range files {
		entryOf[file.File], _ = slices.BinarySearchFunc(b.Entries, file.Path, func(e Entry, path string) int { return strings.Compare(e.Name, path) })
		total += file.Size()
		if total < 0 {
			return fmt.Errorf("%w: its sizes overflow", session.ErrMalformed)
		}
	}
	for _, span := range plan.Cover(b.fetch, files, nil) {
		b.add(span, entryOf[span.File], span.Offset)
	}
	return nil
}

// list sets the entries, and returns the files. It keeps no file's bytes in memory.
func (b *Bundle) list(root session.Entry) ([]*plan.File, error) {
	var (
		f     = b.fetch
		mu    sync.Mutex
		files []*plan.File
	)
	add := func(e session.Entry) {
		mu.Lock()
		defer mu.Unlock()
		b.Entries = append(b.Entries, describe(e, e.Path))
		if e.Node.Kind == dag.File {
			files = append(files, &plan.File{File: f.File(e, nil), Path: e.Path})
		}
	}
	err := f.Walk(root, session.Tree{
		Want: func(path string, l dag.Link) bool {
			size, known := sizeFromLink(l)
			if known {
				add(linkToLeaf(path, l.CID, size))
			}
			return !known
		},
		Visit: func(e session.Entry) error {
			if e.Node.Kind != dag.File || len(e.Node.Links) > 0 || e.Path == "" {
				add(e)
				return nil
			}
			// This block had to be fetched to be known for a file. The store keeps it from
			// being fetched again.
			leaf := linkToLeaf(e.Path, e.CID, e.Node.Size)
			leaf.Node.Executable = e.Node.Executable
			add(leaf)
			return f.Job.Write(e.CID, e.Block)
		},
	})
	if err != nil {
		return nil, err
	}
	sortByName(b.Entries)
	plan.SortByPath(files)
	return files, nil
}

// linkToLeaf returns an entry for a file of one block that links to the block, and so holds
// none of its bytes.
func linkToLeaf(path string, c cid.Cid, size int64) session.Entry {
	link := dag.Link{CID: c, Size: size, Tsize: uint64(size)}
	return session.Entry{Path: path, CID: c, Node: &dag.Node{Size: size, Links: []dag.Link{link}}}
}

// Range returns a reader of up to length bytes of the stream from offset.
func (b *Bundle) Range(offset, length int64) io.ReadCloser {
	from := min(max(offset, 0), b.Size)
	to := from + min(max(length, 0), b.Size-from)
	headerSize := int64(len(b.header))
	header := bytes.NewReader(b.header[min(from, headerSize):min(to, headerSize)])
	rest := b.fetch.Reader(b.spansBetween(from, to))
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(header, rest), rest}
}

// spansBetween returns the spans that lie between two offsets of the stream, cut to fit.
func (b *Bundle) spansBetween(from, to int64) (spans []session.Span) {
	first := sort.Search(len(b.ends), func(i int) bool { return b.ends[i] > from })
	for i := first; i < len(b.ends); i++ {
		span := b.spans[i]
		start := b.ends[i] - span.Size
		if start >= to {
			break
		}
		skip := max(from-start, 0)
		size := min(to, b.ends[i]) - start - skip
		if size < span.Size {
			span.Offset += skip
			span.Size = size
			span.Tensor = nil
		}
		spans = append(spans, span)
	}
	return spans
}
