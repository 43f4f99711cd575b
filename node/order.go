package node

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/tensorswap/tswap/internal/pick"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/session"
)

// smallFile is the size up to which a file that is no model goes before the
// tensors. It is room for the largest tokenizers.
const smallFile = 64 << 20

// cover returns spans for every byte of files, in the order in which a model is
// loaded: small files, headers, tensors as the model runs, and then the rest.
func (f *fetch) cover(files []*modelFile, old *base) []session.Span {
	var (
		small, headers, tensors, rest []session.Span
		names                         []string
	)
	for _, file := range files {
		if file.layout != nil {
			tensors, names = slices.Grow(tensors, len(file.layout.Tensors)), slices.Grow(names, len(file.layout.Tensors))
		}
		plain := func(from, to int64) session.Span {
			return session.Span{File: file.File, Offset: from, Size: to - from, Urgency: f.urgency}
		}
		if file.layout == nil {
			whole := plain(0, file.Size())
			if whole.Base = old.file(file.path); whole.Size <= smallFile {
				small = append(small, whole)
			} else {
				rest = append(rest, whole)
			}
			continue
		}
		var covered int64
		for _, t := range file.layout.Tensors {
			end := t.Offset + t.Size
			switch {
			case t.Size == 0 || end <= covered:
				continue
			case covered == 0:
				headers = append(headers, plain(0, t.Offset))
			case t.Offset > covered:
				rest = append(rest, plain(covered, t.Offset))
			}
			span := f.tensorSpan(tensor{t, file}, old)
			if t.Offset < covered { // PyTorch tensors can share bytes
				span = plain(covered, end)
			}
			tensors, names, covered = append(tensors, span), append(names, t.Name), end
		}
		rest = append(rest, plain(covered, file.Size()))
	}
	slices.SortStableFunc(small, func(a, b session.Span) int { return cmp.Compare(a.Size, b.Size) })
	spans := slices.Grow(slices.Concat(small, headers), len(tensors)+len(rest))
	for _, i := range pick.RunOrder(names) {
		spans = append(spans, tensors[i])
	}
	return append(spans, rest...)
}

// tensorSpan returns the span of a tensor, with its earlier version if old has one.
func (f *fetch) tensorSpan(t tensor, old *base) session.Span {
	span := session.Span{
		File: t.file.File, Offset: t.Offset, Size: t.Size, Urgency: f.urgency,
		Name: t.Name, Tensor: &wire.Tensor{ID: f.tensorID(t), DType: t.DType, Shape: t.Shape},
	}
	if t.Encoding != "" {
		span.Tensor.DType, span.Tensor.Shape = "U8", []int64{t.Size}
	}
	if earlier, ok := old.tensor(t); ok {
		span.Base, span.BaseOffset = earlier.file.File, earlier.Offset
	}
	return span
}

// tensorID names a tensor to a provider, which sees all our sessions on one stream.
func (f *fetch) tensorID(t tensor) string {
	return strconv.FormatUint(f.ID(), 10) + ":" + t.file.path + ":" + t.Name
}
