package node

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"sort"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/session"
)

// BundleOptions adjusts OpenBundle.
type BundleOptions struct {
	FetchOptions
	// Tensors holds globs, as in GetOptions.
	Tensors []string `json:"tensors,omitempty"`
	// Split makes each tensor a part of its own, in the order in which a model runs.
	// A selection of Tensors always is.
	Split bool `json:"split,omitempty"`
}

// Manifest says what a Bundle holds.
type Manifest struct {
	CID string `json:"cid"`
	// Name is what Get would call its output.
	Name string `json:"name"`
	// Entries lists what Get would write, a folder before what it holds. The first
	// is the output itself, and has no name; the others have slash paths below it.
	Entries []Entry `json:"entries"`
	// Parts covers every byte of every file once. Size is the sum of their sizes.
	Parts []Part `json:"parts"`
	Size  int64  `json:"size"`
}

// Part is a run of one file's bytes.
type Part struct {
	// Entry is the file's index in Entries.
	Entry  int   `json:"entry"`
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	// Tensor, DType and Shape are set if the part is a tensor.
	Tensor string  `json:"tensor,omitempty"`
	DType  string  `json:"dtype,omitempty"`
	Shape  []int64 `json:"shape,omitempty"`
}

// Bundle is what Get would write, as a manifest and one stream: the bytes of its
// parts, one after another. It is safe for concurrent use.
type Bundle struct {
	Manifest
	fetch   *fetch
	release func()
	// The stream is head and then the spans, of which ends has the ends.
	head  []byte
	spans []session.Span
	ends  []int64
}

// OpenBundle lists ref, and fetches its content only as that is read. It stays
// usable until it is closed, ctx ends or a read fails.
func (n *Node) OpenBundle(ctx context.Context, ref string, o BundleOptions) (*Bundle, error) {
	globs, err := compileGlobs(o.Tensors, tensorGlobs)
	if err != nil {
		return nil, err
	}
	f, err := n.begin(ctx, "read", ref, o.FetchOptions, keepsNothing)
	if err != nil {
		return nil, err
	}
	b := &Bundle{fetch: f, Manifest: Manifest{Parts: []Part{}}}
	root, err := f.resolve()
	if err == nil && globs != nil {
		err = b.planSelection(root, globs)
	} else if err == nil {
		err = b.planTree(root, o.Split)
	}
	if err != nil {
		return nil, f.end(err)
	}
	b.CID, b.release = root.CID.String(), f.endWithSession()
	f.Expect(b.Size)
	return b, nil
}

func (b *Bundle) add(span session.Span, entry int, offset int64) {
	if span.Size == 0 && span.Tensor == nil {
		return
	}
	part := Part{Entry: entry, Offset: offset, Size: span.Size, Tensor: span.Name}
	if span.Tensor != nil {
		part.DType, part.Shape = span.Tensor.DType, span.Tensor.Shape
	}
	b.Size += span.Size
	b.Parts, b.spans, b.ends = append(b.Parts, part), append(b.spans, span), append(b.ends, b.Size)
}

func (b *Bundle) planSelection(root session.Entry, globs *globs) error {
	s, err := b.fetch.selectTensors(root, globs, nil)
	if err != nil {
		return err
	}
	b.Name, b.Entries = b.fetch.selectionName(), []Entry{{Type: "file", Size: s.size}}
	b.head, b.Size = s.header, int64(len(s.header))
	b.Parts = append(b.Parts, Part{Size: b.Size})
	for i, t := range s.tensors {
		b.add(b.fetch.tensorSpan(t, nil), 0, s.offsets[i])
	}
	return nil
}

func (b *Bundle) planTree(root session.Entry, split bool) error {
	if root.Node.Kind == dag.Symlink {
		return fmt.Errorf("%w: it is a symlink to %q", ErrNotFile, root.Node.Data)
	}
	files, err := b.list(root)
	if err != nil {
		return err
	}
	if split {
		if err := readLayouts(files, false); err != nil {
			return err
		}
	}
	entryOf := make(map[*session.File]int)
	var total int64
	for _, file := range files {
		entryOf[file.File], _ = slices.BinarySearchFunc(b.Entries, file.path, func(e Entry, path string) int { return strings.Compare(e.Name, path) })
		if total += file.Size(); total < 0 {
			return fmt.Errorf("%w: its sizes overflow", session.ErrMalformed)
		}
	}
	for _, span := range b.fetch.cover(files, nil) {
		b.add(span, entryOf[span.File], span.Offset)
	}
	return nil
}

// list sets the entries, and returns the files. It holds no file's bytes.
func (b *Bundle) list(root session.Entry) ([]*modelFile, error) {
	var (
		f     = b.fetch
		mu    sync.Mutex
		files []*modelFile
	)
	add := func(e session.Entry) {
		mu.Lock()
		defer mu.Unlock()
		if b.Entries = append(b.Entries, describe(e, e.Path)); e.Node.Kind == dag.File {
			files = append(files, &modelFile{File: f.File(e, nil), path: e.Path})
		}
	}
	// oneLeaf stands for a file of one block, as a link to that block.
	oneLeaf := func(path string, c cid.Cid, size int64) session.Entry {
		return session.Entry{Path: path, CID: c, Node: &dag.Node{Size: size, Links: []dag.Link{{CID: c, Size: size, Tsize: uint64(size)}}}}
	}
	err := f.Walk(root, session.Tree{
		Want: func(path string, l dag.Link) bool {
			size, known := sizeFromLink(l)
			if known {
				add(oneLeaf(path, l.CID, size))
			}
			return !known
		},
		Visit: func(e session.Entry) (err error) {
			if e.Node.Kind == dag.File && len(e.Node.Links) == 0 && e.Path != "" {
				// It had to be fetched to be known for a file, and must not be fetched again.
				e, err = oneLeaf(e.Path, e.CID, e.Node.Size), f.job.Write(e.CID, e.Block)
			}
			add(e)
			return err
		},
	})
	if err != nil {
		return nil, err
	}
	b.Name = f.ref.Name()
	slices.SortFunc(b.Entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	slices.SortFunc(files, func(a, b *modelFile) int { return strings.Compare(a.path, b.path) })
	return files, nil
}

// Range returns a reader of up to length bytes of the stream from offset. It fetches
// up to 24 MiB ahead, but never past those bytes.
func (b *Bundle) Range(offset, length int64) io.ReadCloser {
	from := min(max(offset, 0), b.Size)
	to := from + min(max(length, 0), b.Size-from)
	var spans []session.Span
	for i := sort.Search(len(b.ends), func(i int) bool { return b.ends[i] > from }); i < len(b.ends); i++ {
		span := b.spans[i]
		start := b.ends[i] - span.Size
		if start >= to {
			break
		}
		if skip, end := max(from-start, 0), min(to, b.ends[i])-start; end-skip < span.Size {
			span.Offset, span.Size, span.Tensor = span.Offset+skip, end-skip, nil
		}
		spans = append(spans, span)
	}
	rest, headSize := b.fetch.stream(spans), int64(len(b.head))
	return struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(b.head[min(from, headSize):min(to, headSize)]), rest), rest}
}

// Close stops the fetch behind the bundle.
func (b *Bundle) Close() error {
	b.release()
	return nil
}
