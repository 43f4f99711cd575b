package node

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
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/session"
)

const (
	// headerReaders is how many files' headers are read at once.
	headerReaders = 32
	// maxTensors bounds the tensors of all the files under one ref.
	maxTensors = 1 << 21

	// A hasty reader gives up on a header after this many reads and this long.
	hastyReads = 64
	hastyTime  = 2 * time.Second
)

// modelFile is a file of a DAG that may hold tensors.
type modelFile struct {
	*session.File
	path string
	// layout is nil if the file is no model, and flaw then says why if it looked
	// like one.
	layout *model.Layout
	flaw   error
}

// models reads the headers of the files under root that include lets through.
// It returns the files that are models, and a warning for each malformed one.
func (f *fetch) models(root session.Entry, include *globs) (models []*modelFile, warnings []string, err error) {
	files, err := f.files(root, func(path string) bool {
		return (include == nil || include.match(path)) && !surelyNoModel(path)
	})
	if err != nil {
		return nil, nil, err
	}
	if err := readLayouts(files, false); err != nil {
		return nil, nil, err
	}
	for _, file := range files {
		if file.layout != nil {
			models = append(models, file)
		} else if file.flaw != nil {
			warnings = append(warnings, fmt.Sprintf("%q: %v", cmp.Or(file.path, f.ref.Name()), file.flaw))
		}
	}
	switch {
	case len(models) > 0:
		return models, warnings, nil
	case len(warnings) > 0:
		return nil, nil, noMatchError(warnings[0])
	case include != nil:
		return nil, nil, noMatchError("no file that --include picks is a model")
	}
	return nil, nil, noMatchError("found no safetensors, GGUF, PyTorch, NumPy or ONNX file there; `tswap ls` shows what is")
}

// surelyNoModel spares a folder's tokenizers and pictures the fetch of a first
// block. A file that a ref names is always judged by its content.
func surelyNoModel(name string) bool {
	switch strings.ToLower(path.Ext(name)) {
	case ".json", ".jsonl", ".txt", ".md", ".py", ".yaml", ".yml", ".jinja", ".csv", ".tiktoken",
		".png", ".jpg", ".jpeg", ".gif", ".pdf", ".parquet", ".mp4", ".wav":
		return true
	}
	return false
}

// files lists the files under root that want accepts, by path.
func (f *fetch) files(root session.Entry, want func(path string) bool) ([]*modelFile, error) {
	var (
		mu    sync.Mutex
		files []*modelFile
	)
	err := f.Walk(root, session.Tree{
		Want: func(path string, l dag.Link) bool { return l.CID.Type() != cid.Raw || want(path) },
		Visit: func(e session.Entry) error {
			if e.Node.Kind != dag.File || e.Path != "" && !want(e.Path) {
				return nil
			}
			// A file of one block is at hand, and is kept in memory only if it matters.
			if len(e.Node.Links) == 0 {
				if _, err := model.Parse(bytes.NewReader(e.Node.Data), e.Node.Size); errors.Is(err, model.ErrNotModel) {
					return nil
				}
			}
			mu.Lock()
			defer mu.Unlock()
			files = append(files, &modelFile{File: f.File(e, nil), path: e.Path})
			return nil
		},
	})
	if err != nil {
		return nil, err
	}
	slices.SortFunc(files, func(a, b *modelFile) int { return strings.Compare(a.path, b.path) })
	return files, nil
}

// readLayouts sets each file's layout or flaw.
func readLayouts(files []*modelFile, hasty bool) error {
	var (
		g       errgroup.Group
		tensors atomic.Int64
	)
	g.SetLimit(headerReaders)
	for _, file := range files {
		g.Go(func() error {
			var r io.ReaderAt = file.File
			if hasty {
				r = &hastyReader{r: r, until: time.Now().Add(hastyTime)}
			}
			layout, err := model.Parse(r, file.Size())
			_, malformed := errors.AsType[*model.MalformedError](err)
			switch {
			case err == nil && tensors.Add(int64(len(layout.Tensors))) > maxTensors:
				file.flaw = fmt.Errorf("past the limit of %d tensors under one ref", maxTensors)
			case err == nil:
				file.layout = layout
			case malformed:
				file.flaw = err
			case !errors.Is(err, model.ErrNotModel) && !errors.Is(err, errHasty):
				return err
			}
			return nil
		})
	}
	return g.Wait()
}

var errHasty = errors.New("gave up on the header")

type hastyReader struct {
	r     io.ReaderAt
	until time.Time
	reads atomic.Int64
}

func (h *hastyReader) ReadAt(p []byte, offset int64) (int, error) {
	if h.reads.Add(1) > hastyReads && time.Now().After(h.until) {
		return 0, errHasty
	}
	return h.r.ReadAt(p, offset)
}
