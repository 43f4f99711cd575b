// Package plan decides what a fetch asks for, and in which order. It reads the headers of
// the model files under a ref, picks tensors and files by glob, pairs them with an earlier
// version, and turns the result into spans for a session.
package plan

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/content/shards"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/session"
)

const (
	// headerReaders is how many files' headers are read at once.
	headerReaders = 32
	// maxTensors bounds the tensors of all the files under one ref.
	maxTensors = 1 << 21
	// maxMetadata bounds the bytes of their metadata.
	maxMetadata = 64 << 20

	// ReadQuickLayouts gives up on a header after this many reads and this long.
	quickReads = 64
	quickTime  = 2 * time.Second
)

// File is a file of a DAG that may hold tensors.
type File struct {
	*session.File
	Path string
	// Layout is nil if the file is no model, or its header has not been read.
	Layout *model.Layout
	// unread says why a file that looked like a model has no layout.
	unread error
}

// Models reads the headers of the files under root that include accepts. It fails if there
// is no model.
func Models(f *fetch.Fetch, root session.Entry, include *Globs) (*Survey, error) {
	files, err := candidates(f, root, func(path string) bool { return include.Match(path) && !surelyNoModel(path) })
	if err != nil {
		return nil, err
	}
	s := &Survey{rootName: f.Ref.Name()}
	var readable []*File
	for _, file := range files {
		if shards.Distributed(cmp.Or(file.Path, s.rootName)) {
			file.unread = errDistributed
		} else {
			readable = append(readable, file)
		}
	}
	if err := ReadLayouts(readable); err != nil {
		return nil, err
	}
	for _, file := range files {
		if file.Layout != nil {
			s.Models = append(s.Models, file)
		} else if file.unread != nil {
			s.unread = append(s.unread, file)
		}
	}
	if include == nil {
		s.gaps = gapsIn(files)
	}
	switch {
	case len(s.Models) > 0:
		return s, nil
	case len(s.unread) > 0:
		return nil, failure.NoMatch(s.Warnings(nil)[0])
	case include != nil:
		return nil, failure.NoMatch("no file that --include picks is a model")
	}
	return nil, failure.NoMatch("found no safetensors, GGUF, PyTorch, NumPy or ONNX file there; `tswap ls` shows what is")
}

// surelyNoModel judges a file of a folder by its name, so that tokenizers and pictures cost
// no fetch. A file that a ref names is always judged by its content.
func surelyNoModel(name string) bool {
	switch strings.ToLower(path.Ext(name)) {
	case ".json", ".jsonl", ".txt", ".md", ".py", ".yaml", ".yml", ".jinja", ".csv", ".tiktoken",
		".png", ".jpg", ".jpeg", ".gif", ".pdf", ".parquet", ".mp4", ".wav":
		return true
	}
	return false
}

// candidates lists, by path, the files under root that want accepts and that may be models.
func candidates(f *fetch.Fetch, root session.Entry, want func(path string) bool) ([]*File, error) {
	var (
		mu    sync.Mutex
		files []*File
	)
	err := f.Walk(root, session.Tree{
		Want: func(path string, l dag.Link) bool { return l.CID.Type() != cid.Raw || want(path) },
		Visit: func(e session.Entry) error {
			if e.Node.Kind != dag.File || e.Path != "" && !want(e.Path) {
				return nil
			}
			// A file of one block is all here, so it is kept in memory only if it is a model.
			if len(e.Node.Links) == 0 && !shards.Distributed(e.Path) {
				_, err := model.Parse(bytes.NewReader(e.Node.Data), e.Node.Size)
				if errors.Is(err, model.ErrNotModel) && !errors.Is(err, model.ErrConcatenated) {
					return nil
				}
			}
			mu.Lock()
			defer mu.Unlock()
			files = append(files, &File{File: f.File(e, nil), Path: e.Path})
			return nil
		},
	})
	if err != nil {
		return nil, err
	}
	SortByPath(files)
	return files, nil
}

// SortByPath sorts files by their paths.
func SortByPath(files []*File) {
	slices.SortFunc(files, func(a, b *File) int { return strings.Compare(a.Path, b.Path) })
}

// ReadLayouts sets the layout of each file that is a model.
func ReadLayouts(files []*File) error {
	return readLayouts(files, func(file *File) io.ReaderAt { return file.File })
}

// ReadQuickLayouts is ReadLayouts, except that it leaves out a header that is slow to read.
// That suits a caller to whom layouts only suggest an order.
func ReadQuickLayouts(files []*File) error {
	return readLayouts(files, func(file *File) io.ReaderAt {
		return &impatientReader{r: file.File, until: time.Now().Add(quickTime)}
	})
}

func readLayouts(files []*File, open func(*File) io.ReaderAt) error {
	var (
		readers  errgroup.Group
		tensors  atomic.Int64
		metadata atomic.Int64
	)
	readers.SetLimit(headerReaders)
	for _, file := range files {
		readers.Go(func() error {
			layout, err := model.Parse(open(file), file.Size())
			if _, ok := errors.AsType[*model.MalformedError](err); ok || errors.Is(err, model.ErrConcatenated) {
				file.unread = err
				return nil
			}
			if errors.Is(err, model.ErrNotModel) || errors.Is(err, errSlowHeader) {
				return nil
			}
			if err != nil {
				return err
			}
			total := tensors.Add(int64(len(layout.Tensors)))
			if total > maxTensors {
				file.unread = fmt.Errorf("past the limit of %d tensors under one ref", maxTensors)
				return nil
			}
			kept := metadata.Add(metadataSize(layout))
			if kept > maxMetadata && layout.Metadata != nil {
				layout.Metadata = nil
				layout.Warnings = append(layout.Warnings, fmt.Sprintf("its metadata is left out: it is past the limit of %d bytes under one ref", maxMetadata))
			}
			file.Layout = layout
			return nil
		})
	}
	return readers.Wait()
}

// metadataSize estimates the memory that a layout's metadata takes.
func metadataSize(layout *model.Layout) (size int64) {
	const perKey = 64
	for key, value := range layout.Metadata {
		size += int64(perKey + len(key) + len(value))
	}
	return size
}

var errSlowHeader = errors.New("gave up on the header")

type impatientReader struct {
	r     io.ReaderAt
	until time.Time
	reads atomic.Int64
}

func (r *impatientReader) ReadAt(p []byte, offset int64) (int, error) {
	reads := r.reads.Add(1)
	if reads > quickReads && time.Now().After(r.until) {
		return 0, errSlowHeader
	}
	return r.r.ReadAt(p, offset)
}
