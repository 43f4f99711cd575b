package format

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"slices"
	"strings"
	"unicode/utf8"
)

const maxSafetensorsHeader = 100_000_000 // the format's own limit

// safetensorsBits is the width of the dtypes whose sizes are checked against
// their shapes. It decides which files are accepted, so it is FROZEN: a dtype
// that is not here is listed and cut all the same.
var safetensorsBits = map[string]int64{
	"F4": 4, "F6_E2M3": 6, "F6_E3M2": 6,
	"BOOL": 8, "U8": 8, "I8": 8, "F8_E5M2": 8, "F8_E4M3": 8, "F8_E8M0": 8, "F8_E4M3FNUZ": 8, "F8_E5M2FNUZ": 8,
	"U16": 16, "I16": 16, "F16": 16, "BF16": 16,
	"U32": 32, "I32": 32, "F32": 32,
	"U64": 64, "I64": 64, "F64": 64, "C64": 64,
}

// isSafetensors looks for a length below 4 GiB, then what can start a JSON object.
func isSafetensors(head []byte) bool {
	if len(head) < 10 || binary.LittleEndian.Uint32(head[4:]) != 0 {
		return false
	}
	rest := bytes.TrimLeft(head[8:], jsonSpace)
	if len(rest) == 0 {
		return true
	}
	inside := bytes.TrimLeft(rest[1:], jsonSpace)
	return rest[0] == '{' && (len(inside) == 0 || inside[0] == '"' || inside[0] == '}')
}

func parseSafetensors(src *source, l *Layout) error {
	l.Format = "safetensors"
	length := int64(binary.LittleEndian.Uint32(src.head))
	if length > maxSafetensorsHeader {
		return malformed("its header claims %d bytes; the limit is %d", length, maxSafetensorsHeader)
	}
	header, err := src.read(8, length)
	if err != nil {
		return err
	}
	if !utf8.Valid(header) || !json.Valid(header) {
		return malformed("its header is not valid JSON")
	}
	start := 8 + length
	// No entry is shorter than this, so a header cannot reserve much more than it fills.
	const shortestEntry = len(`"":{"dtype":"","shape":[],"data_offsets":[0,0]}`)
	l.Tensors = slices.Grow(l.Tensors, min(bytes.Count(header, []byte(`"data_offsets"`)), len(header)/shortestEntry, maxTensors))
	j := &jsonWalker{header}
	err = j.object("its header", func(name string) error {
		if name == "__metadata__" {
			return safetensorsMetadata(j, l)
		}
		if len(l.Tensors) == maxTensors {
			return tooMany("tensors", maxTensors)
		}
		t, err := safetensorsEntry(j, name)
		l.Tensors = append(l.Tensors, t)
		return err
	})
	if err != nil {
		return err
	}
	slices.SortStableFunc(l.Tensors, byOffset)
	var end int64
	for i := range l.Tensors {
		t := &l.Tensors[i]
		switch {
		case t.Offset < end:
			return malformed("tensor %s overlaps %s", quote(t.Name), quote(l.Tensors[i-1].Name))
		case t.Offset > end:
			return malformed("there is a hole of %d bytes before tensor %s", t.Offset-end, quote(t.Name))
		}
		end += t.Size
		if end > src.size-start {
			return truncated("tensor "+quote(t.Name), uint64(start)+uint64(end), src.size)
		}
		t.Offset += start
		l.cut(t.Offset, t.Size)
	}
	if extra := src.size - start - end; extra > 0 {
		return malformed("%d bytes follow its last tensor", extra)
	}
	return checkUnique(l.Tensors)
}

// safetensorsEntry reads one tensor, with its offset counted from the data's start.
func safetensorsEntry(j *jsonWalker, name string) (Tensor, error) {
	t := Tensor{Name: name}
	if len(name) > maxName {
		return t, tooMany("bytes in a tensor's name", maxName)
	}
	var offsets []int64
	hasDType := false
	err := j.object("a tensor's entry", func(key string) error {
		var ok bool
		switch key {
		case "dtype":
			t.DType, ok = j.string()
			ok = ok && !hasDType
			hasDType = true
		case "shape":
			ok = t.Shape == nil
			t.Shape = j.integers(maxDims)
			ok = ok && t.Shape != nil
		case "data_offsets":
			ok = offsets == nil
			offsets = j.integers(2)
			ok = ok && len(offsets) == 2 && offsets[0] <= offsets[1]
		default:
			return j.skip()
		}
		if !ok {
			return malformed("tensor %s has a bad or repeated %s", quote(name), strings.ReplaceAll(key, "_", " "))
		}
		return nil
	})
	if err != nil {
		return t, err
	}
	if !hasDType || t.Shape == nil || offsets == nil {
		return t, malformed("tensor %s lacks a dtype, a shape or data offsets", quote(name))
	}
	t.Offset = offsets[0]
	t.Size = offsets[1] - offsets[0]
	if width, known := safetensorsBits[t.DType]; known {
		if bits, ok := product(width, t.Shape); !ok || bits%8 != 0 || bits/8 != t.Size {
			return t, malformed("tensor %s has %d bytes, which does not fit %s%v", quote(name), t.Size, t.DType, t.Shape)
		}
	}
	return t, nil
}
