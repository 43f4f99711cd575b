package plan

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/session"
)

// smallFile is the size up to which a file that is no model goes before the tensors. It is
// room for the largest tokenizers.
const smallFile = 64 << 20

// A span costs about as much as a short block does. So in a model of thousands of tensors,
// short ones that lie side by side are fetched as one span, down to about minSpans spans.
const (
	shortTensor = 32 << 10
	minSpans    = 2048
)

// Cover returns spans for every byte of files, in the order in which a model is loaded:
// small files, headers, tensors as the model runs, and then the rest.
func Cover(f *fetch.Fetch, files []*File, base *Base) []session.Span {
	c := cover{fetch: f, base: base}
	for _, file := range files {
		if file.Layout == nil {
			c.addPlainFile(file)
		} else {
			c.addModel(file)
		}
	}
	slices.SortStableFunc(c.small, func(a, b session.Span) int { return cmp.Compare(a.Size, b.Size) })
	spans := slices.Concat(c.small, c.headers)
	spans = c.appendTensors(spans)
	return append(spans, c.rest...)
}

// cover is one call of Cover.
type cover struct {
	fetch *fetch.Fetch
	base  *Base

	small, headers, rest []session.Span
	tensors              []ownedBytes
	names                []string // of tensors
}

// ownedBytes is the bytes of a tensor that no earlier one has: PyTorch's can overlap.
type ownedBytes struct {
	*model.Tensor
	file *File
	from int64
}

func (c *cover) span(file *File, from, to int64) session.Span {
	return session.Span{File: file.File, Offset: from, Size: to - from, Urgency: c.fetch.Urgency}
}

func (c *cover) addPlainFile(file *File) {
	whole := c.span(file, 0, file.Size())
	whole.Base = c.base.file(file.Path)
	if whole.Size <= smallFile {
		c.small = append(c.small, whole)
	} else {
		c.rest = append(c.rest, whole)
	}
}

func (c *cover) addModel(file *File) {
	tensors := file.Layout.Tensors
	c.tensors = slices.Grow(c.tensors, len(tensors))
	c.names = slices.Grow(c.names, len(tensors))
	var covered int64
	for i, t := range tensors {
		end := t.Offset + t.Size
		switch {
		case t.Size == 0 || end <= covered:
			continue
		case covered == 0:
			c.headers = append(c.headers, c.span(file, 0, t.Offset))
		case t.Offset > covered:
			c.rest = append(c.rest, c.span(file, covered, t.Offset))
		}
		c.tensors = append(c.tensors, ownedBytes{&tensors[i], file, max(t.Offset, covered)})
		c.names = append(c.names, t.Name)
		covered = end
	}
	c.rest = append(c.rest, c.span(file, covered, file.Size()))
}

func (c *cover) appendTensors(spans []session.Span) []session.Span {
	room := 0 // how many more tensors the last span may take
	for _, i := range pick.RunOrder(c.names) {
		t := c.tensors[i]
		short := t.Size <= shortTensor && c.base == nil
		switch {
		case t.from > t.Offset:
			spans = append(spans, c.span(t.file, t.from, t.Offset+t.Size))
			room = 0
		case short && room > 0 && endsAt(&spans[len(spans)-1], t):
			last := &spans[len(spans)-1]
			last.Size += t.Size
			last.Others++
			last.Tensor = nil
			room--
		default:
			spans = append(spans, TensorSpan(c.fetch, Tensor{*t.Tensor, t.file}, c.base))
			room = 0
			if short {
				room = len(c.tensors)/minSpans - 1
			}
		}
	}
	return spans
}

// endsAt reports whether t starts just where span ends.
func endsAt(span *session.Span, t ownedBytes) bool {
	return span.File == t.file.File && span.Offset+span.Size == t.Offset
}

// TensorSpan returns the span of a tensor, with its earlier version if base has one.
func TensorSpan(f *fetch.Fetch, t Tensor, base *Base) session.Span {
	span := session.Span{
		File: t.File.File, Offset: t.Offset, Size: t.Size, Urgency: f.Urgency,
		Name: t.Name, Tensor: &wire.Tensor{ID: TensorID(f, t), DType: t.DType, Shape: t.Shape},
	}
	if t.Encoding != "" {
		span.Tensor.DType, span.Tensor.Shape = "U8", []int64{t.Size}
	}
	if earlier, found := base.tensor(t); found {
		span.Base, span.BaseOffset = earlier.File.File, earlier.Offset
	}
	return span
}

// TensorID names a tensor to a provider, which sees all of a node's sessions on one stream.
func TensorID(f *fetch.Fetch, t Tensor) string {
	return strconv.FormatUint(f.ID(), 10) + ":" + t.File.Path + ":" + t.Name
}
