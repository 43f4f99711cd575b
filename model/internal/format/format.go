// Package format reads the headers of model files.
//
// Two things decide CIDs and so can never change: which files Parse accepts, and
// the Cuts it gives them. docs/reference/tensor-v1.md states both. Everything else may
// improve: names, dtypes and shapes, the wording of a cause, and whether a
// refused file is unknown or malformed.
package format

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"math/bits"
	"slices"
)

// Limits that all formats share. A file past one is malformed.
const (
	maxTensors = 1 << 20
	maxDims    = 64
	maxName    = 1 << 16 // bytes
	maxHeader  = 1 << 28 // bytes of names and other metadata; safetensors allows fewer
)

// The values of Tensor.Encoding.
const (
	deflated    = "deflated"
	bigEndian   = "big-endian"
	columnMajor = "column-major"
	strided     = "strided"
	pickled     = "pickled"
	protobuf    = "protobuf"
	external    = "external"
)

// Tensor is model.Tensor.
type Tensor struct {
	Name, DType  string
	Shape        []int64
	Offset, Size int64
	Encoding     string
}

// Layout is a parsed model.
type Layout struct {
	Format  string
	Tensors []Tensor // in order of offset
	Cuts    []int64  // strictly ascending, and strictly inside the file

	// Metadata and Warnings are as in model.Layout.
	Metadata map[string]string
	Warnings []string
	// Concatenated marks several archives in one file. It may have Cuts, but has no Tensors.
	Concatenated bool
}

// warn adds a warning, unless the layout has it.
func (l *Layout) warn(text string) {
	if !slices.Contains(l.Warnings, text) {
		l.Warnings = append(l.Warnings, text)
	}
}

// add lists t and cuts around it.
func (l *Layout) add(t Tensor) {
	l.Tensors = append(l.Tensors, t)
	l.cut(t.Offset, t.Size)
}

// cut gives a range of bytes a span of its own, unless it is empty.
func (l *Layout) cut(offset, size int64) {
	if size > 0 {
		l.Cuts = append(l.Cuts, offset, offset+size)
	}
}

// ErrUnknown means that the file is in none of the formats.
var ErrUnknown = errors.New("unknown format")

// Malformed means that the file starts as a model but cannot be read as one.
type Malformed struct{ Format, Cause string }

func (e *Malformed) Error() string { return e.Cause }

// malformed leaves the format for Parse to fill in.
func malformed(cause string, args ...any) error {
	return &Malformed{Cause: fmt.Sprintf(cause, args...)}
}

func truncated(what string, end uint64, size int64) error {
	return malformed("it is truncated: %s ends at byte %d, but the file has %d", what, end, size)
}

// quote makes text from a file fit for a message.
func quote(text string) string {
	const most = 100
	if len(text) > most {
		return fmt.Sprintf("%q…", text[:most])
	}
	return fmt.Sprintf("%q", text)
}

// sniffSize is shorter than the header of any model that has a tensor, except in
// the smallest ONNX files.
const sniffSize = 32

// Parse reads a model's headers. The error is ErrUnknown, a *Malformed, or wraps
// an error of r.
func Parse(r io.ReaderAt, size int64) (*Layout, error) {
	if size <= 0 {
		return nil, ErrUnknown
	}
	src := &source{r: r, size: size}
	l := new(Layout)
	head, err := src.read(0, min(size, sniffSize))
	if err == nil {
		src.head = head
		err = parseAny(src, l)
	}
	if failure := src.failure.Load(); failure != nil {
		return nil, *failure
	}
	if bad, ok := errors.AsType[*Malformed](err); ok {
		bad.Format = l.Format
	}
	if err != nil {
		return nil, err
	}
	slices.SortStableFunc(l.Tensors, byOffset)
	slices.Sort(l.Cuts)
	l.Cuts = slices.DeleteFunc(slices.Compact(l.Cuts), func(c int64) bool { return c == 0 || c == size })
	return l, nil
}

func parseAny(src *source, l *Layout) error {
	switch head := src.head; {
	case isSafetensors(head):
		return parseSafetensors(src, l)
	case bytes.HasPrefix(head, []byte(ggufMagic)):
		return parseGGUF(src, l)
	case bytes.HasPrefix(head, []byte(zipLocalMagic)):
		return parseArchives(src, l)
	case bytes.HasPrefix(head, []byte(npyMagic)):
		return parseNpy(src, l)
	case isONNX(head):
		return parseONNX(src, l)
	case bytes.HasPrefix(head, []byte("version https://git-lfs.github.c")) && src.size < 1024:
		return malformed("it is a Git LFS pointer, not the file that it stands for; run `git lfs pull`")
	}
	return ErrUnknown
}

func byOffset(a, b Tensor) int {
	return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Size, b.Size))
}

// product multiplies unit by every dimension, none of which is negative. It is
// false when the result does not fit an int64.
func product(unit int64, shape []int64) (int64, bool) {
	if slices.Contains(shape, 0) {
		return 0, true
	}
	for _, d := range shape {
		high, low := bits.Mul64(uint64(unit), uint64(d))
		if high != 0 || low > math.MaxInt64 {
			return 0, false
		}
		unit = int64(low)
	}
	return unit, true
}

func checkUnique(tensors []Tensor) error {
	seen := make(map[string]bool, len(tensors))
	for _, t := range tensors {
		if seen[t.Name] {
			return malformed("two tensors are named %s", quote(t.Name))
		}
		seen[t.Name] = true
	}
	return nil
}

func tooMany(what string, limit int) error {
	return malformed("it has more than %d %s", limit, what)
}
