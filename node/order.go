package node

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/session"
)

// smallFile is the size up to which a file that is no model goes before the
// tensors. It is room for the largest tokenizers.
const smallFile = 64 << 20

// A span costs about as much as a short block does. So a model of thousands of tensors
// has its short neighbours fetched as one, as far as leaves it spansKept spans.
const (
	shortTensor = 32 << 10
	spansKept   = 2048
)

// share is the part of a tensor that no earlier one has: PyTorch's can overlap.
type share struct {
	*model.Tensor
	file *modelFile
	from int64
}

// cover returns spans for every byte of files, in the order in which a model is
// loaded: small files, headers, tensors as the model runs, and then the rest.
func (f *fetch) cover(files []*modelFile, old *base) []session.Span {
	var (
		small, headers, rest []session.Span
		tensors              []share
		names                []string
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
		for i, t := range file.layout.Tensors {
			end := t.Offset + t.Size
			switch {
			case t.Size == 0 || end <= covered:
				continue
			case covered == 0:
				headers = append(headers, plain(0, t.Offset))
			case t.Offset > covered:
				rest = append(rest, plain(covered, t.Offset))
			}
			tensors = append(tensors, share{&file.layout.Tensors[i], file, max(t.Offset, covered)})
			names, covered = append(names, t.Name), end
		}
		rest = append(rest, plain(covered, file.Size()))
	}
	slices.SortStableFunc(small, func(a, b session.Span) int { return cmp.Compare(a.Size, b.Size) })
	spans := slices.Concat(small, headers)
	joinable := 0 // how many more tensors the last span may take
	for _, i := range pick.RunOrder(names) {
		t := tensors[i]
		short := t.Size <= shortTensor && old == nil
		switch last := len(spans) - 1; {
		case t.from > t.Offset:
			spans, joinable = append(spans, session.Span{File: t.file.File, Offset: t.from, Size: t.Offset + t.Size - t.from, Urgency: f.urgency}), 0
		case short && joinable > 0 && spans[last].File == t.file.File && spans[last].Offset+spans[last].Size == t.Offset:
			spans[last].Size += t.Size
			spans[last].Others++
			spans[last].Tensor = nil
			joinable--
		default:
			if spans, joinable = append(spans, f.tensorSpan(tensor{*t.Tensor, t.file}, old)), 0; short {
				joinable = len(tensors)/spansKept - 1
			}
		}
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
