package model

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"syscall"
)

// Source is a file, or an empty folder, that Import would read. It is for a caller
// that builds the DAG somewhere else.
type Source struct {
	// Path is its slash path below the root, and empty for the root itself.
	Path string
	Info fs.FileInfo
	e    *entry
}

// Scan lists what Import would read at path, and what it would say of that before
// reading: all but CID, Tensors and the warnings of malformed models. It is ScanWith
// under the default profile.
func Scan(ctx context.Context, path string, hidden bool) ([]Source, Imported, error) {
	return ScanWith(ctx, path, ImportOptions{Hidden: hidden})
}

// ScanWith is Scan for an Import with these options.
func ScanWith(ctx context.Context, path string, o ImportOptions) ([]Source, Imported, error) {
	found, err := scan(ctx, path, o)
	if err != nil {
		return nil, Imported{}, err
	}
	var (
		sources []Source
		list    func(*entry)
	)
	list = func(e *entry) {
		if e == found.root && len(e.children) == 0 {
			sources = append(sources, Source{"", e.info, e})
		} else if len(e.children) == 0 {
			sources = append(sources, Source{e.displayPath, e.info, e})
		}
		for _, child := range e.children {
			list(child)
		}
	}
	list(found.root)
	return sources, Imported{Bytes: found.bytes, Files: len(found.files), Hidden: found.hidden, Warnings: found.warnings}, nil
}

// SourceFile is an open Source.
type SourceFile struct {
	// Cuts has the offsets, ascending, at which the profile splits it into spans.
	Cuts    []int64
	Tensors []Tensor
	// Warning is as in Imported, if it is a malformed model.
	Warning string
	r       fileReader
}

// Open opens a file and reads its header, if it is a model.
func (s Source) Open(profile Profile) (*SourceFile, error) { return s.e.open(profile) }

func (e *entry) open(profile Profile) (_ *SourceFile, err error) {
	// Without O_NONBLOCK, a file that a pipe has replaced would block for ever.
	f, err := os.OpenFile(e.path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = f.Close() // only read
		}
	}()
	if err := e.checkUnchanged(f.Stat()); err != nil {
		return nil, err
	}
	s := &SourceFile{r: fileReader{f, e}}
	layout, err := parse(s.r, e.info.Size())
	if malformed, ok := errors.AsType[*MalformedError](err); ok {
		s.Warning = fmt.Sprintf("%q is added as plain bytes: %v", e.displayPath, malformed)
	} else if err == nil {
		s.Tensors = tensorsOf(layout)
		if profile == TensorV1 || profile == "" {
			s.Cuts = layout.Cuts
		}
	} else if !errors.Is(err, ErrNotModel) {
		return nil, err
	}
	return s, nil
}

// ReadAt fails once the file is no longer as Scan saw it.
func (s *SourceFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := s.r.ReadAt(p, offset)
	if err == nil && offset+int64(n) == s.r.e.info.Size() {
		err = s.r.checkEnd()
	}
	if err == nil {
		err = s.r.e.checkUnchanged(s.r.f.Stat())
	}
	return n, err
}

// Close closes the file.
func (s *SourceFile) Close() error { return s.r.f.Close() }
