package format

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/bits"
	"slices"
)

const (
	ggufMagic = "GGUF"

	maxGGUFKeys    = 1 << 20
	maxGGUFNesting = 8

	// Types of metadata values.
	ggufUint32 = 4
	ggufString = 8
	ggufArray  = 9

	// The fewest bytes that a key with its value, and a tensor's entry, can take.
	ggufMinKey    = 8 + 4 + 1
	ggufMinTensor = 8 + 4 + 4 + 8
)

// ggufValueSizes is the size of each type of value, or the least for the two
// that vary.
var ggufValueSizes = [...]int64{1, 1, 2, 2, 4, 4, 4, 1, ggufString: 8, ggufArray: 12, 8, 8, 8}

// ggmlType packs weights into blocks of a number of bytes.
type ggmlType struct {
	name           string
	weights, bytes int64
}

// ggmlTypes gives a tensor's size, and so where its padding starts. That decides CIDs,
// so the table is FROZEN. A tensor of a type that is not here reaches to the next
// tensor; add such a type to ggmlNames.
var ggmlTypes = map[uint32]ggmlType{
	0: {"F32", 1, 4}, 1: {"F16", 1, 2}, 28: {"F64", 1, 8}, 30: {"BF16", 1, 2},
	24: {"I8", 1, 1}, 25: {"I16", 1, 2}, 26: {"I32", 1, 4}, 27: {"I64", 1, 8},
	2: {"Q4_0", 32, 18}, 3: {"Q4_1", 32, 20}, 6: {"Q5_0", 32, 22}, 7: {"Q5_1", 32, 24}, 8: {"Q8_0", 32, 34},
	10: {"Q2_K", 256, 84}, 11: {"Q3_K", 256, 110}, 12: {"Q4_K", 256, 144},
	13: {"Q5_K", 256, 176}, 14: {"Q6_K", 256, 210}, 15: {"Q8_K", 256, 292},
	16: {"IQ2_XXS", 256, 66}, 17: {"IQ2_XS", 256, 74}, 18: {"IQ3_XXS", 256, 98}, 19: {"IQ1_S", 256, 50},
	20: {"IQ4_NL", 32, 18}, 21: {"IQ3_S", 256, 110}, 22: {"IQ2_S", 256, 82}, 23: {"IQ4_XS", 256, 136},
	29: {"IQ1_M", 256, 56}, 34: {"TQ1_0", 256, 54}, 35: {"TQ2_0", 256, 66}, 39: {"MXFP4", 32, 17},
}

// ggmlNames may grow. Q8_1 is here because ggml gives its block 36 bytes and the
// Python library 40.
var ggmlNames = map[uint32]string{9: "Q8_1", 40: "NVFP4", 41: "Q1_0"}

// toNextTensor stands for the size of a tensor of unknown type.
const toNextTensor = math.MaxInt64

type ggufReader struct {
	cursor
	order      binary.ByteOrder
	headerLeft int64 // bytes of header that must follow the current item, and so may be read ahead
}

func parseGGUF(src *source, l *Layout) error {
	g := &ggufReader{cursor: cursor{src: src, at: int64(len(ggufMagic))}, order: binary.LittleEndian}
	version := g.uint32()
	if version > 0xff {
		g.order = binary.BigEndian
		version = bits.ReverseBytes32(version)
	}
	if version > 0xff {
		return ErrUnknown
	}
	l.Format = "gguf"
	tensors := g.uint64()
	keys := g.uint64()
	switch {
	case g.err != nil:
		return g.err
	case version != 2 && version != 3:
		return malformed("its version is %d; only 2 and 3 are read", version)
	case tensors > maxTensors:
		return tooMany("tensors", maxTensors)
	case keys > maxGGUFKeys:
		return tooMany("metadata keys", maxGGUFKeys)
	}
	g.headerLeft = int64(keys*ggufMinKey + tensors*ggufMinTensor)
	alignment := g.metadata(keys)
	for ; tensors > 0 && g.ok(); tensors-- {
		g.headerLeft -= ggufMinTensor
		l.Tensors = append(l.Tensors, g.tensor(alignment))
	}
	if !g.ok() {
		return g.err
	}
	l.cut(0, g.at)
	if err := placeGGUF(l, (g.at+alignment-1)/alignment*alignment, src.size); err != nil {
		return err
	}
	return checkUnique(l.Tensors)
}

// placeGGUF makes the offsets relative to the start of the file, works out the sizes of
// tensors of unknown type, and cuts.
func placeGGUF(l *Layout, start, size int64) error {
	slices.SortStableFunc(l.Tensors, byOffset)
	room := size - start
	for i := range l.Tensors {
		t := &l.Tensors[i]
		next := i + 1
		for t.Size > 0 && next < len(l.Tensors) && l.Tensors[next].Size == 0 {
			next++
		}
		end := room
		if next < len(l.Tensors) {
			end = min(end, l.Tensors[next].Offset)
		}
		if t.Size == toNextTensor {
			t.Size = max(end-t.Offset, 1)
		}
		switch {
		case t.Size == 0:
			t.Offset = min(t.Offset, room)
		case t.Offset > room || t.Size > room-t.Offset:
			return truncated("tensor "+quote(t.Name), uint64(start)+uint64(t.Offset)+uint64(t.Size), size)
		case t.Size > end-t.Offset:
			return malformed("tensor %s overlaps %s", quote(l.Tensors[next].Name), quote(t.Name))
		}
		t.Offset += start
		l.cut(t.Offset, t.Size)
	}
	return nil
}

// metadata passes the keys and returns the alignment of tensor data.
func (g *ggufReader) metadata(keys uint64) int64 {
	alignment := uint32(32)
	for ; keys > 0 && g.ok(); keys-- {
		g.headerLeft -= ggufMinKey
		key := g.name()
		typ := g.uint32()
		if key != "general.alignment" {
			g.skipValues(typ, 1, 0)
			continue
		}
		alignment = g.uint32()
		if typ != ggufUint32 || bits.OnesCount32(alignment) != 1 {
			g.fail(malformed("its alignment is not a 32-bit power of two"))
		}
	}
	return int64(alignment)
}

func (g *ggufReader) skipValues(typ uint32, count uint64, depth int) {
	if typ >= uint32(len(ggufValueSizes)) {
		g.fail(malformed("a metadata value has the unknown type %d", typ))
		return
	}
	each := ggufValueSizes[typ]
	if typ != ggufString && typ != ggufArray {
		g.skip(g.length(count) * each)
		return
	}
	if typ == ggufArray && depth == maxGGUFNesting {
		g.fail(tooMany("levels of nested arrays", maxGGUFNesting))
	}
	left := g.length(count)
	g.headerLeft += left * each
	for ; left > 0 && g.ok(); left-- {
		g.headerLeft -= each
		if typ == ggufString {
			g.skip(g.length(g.uint64()))
		} else {
			g.skipValues(g.uint32(), g.uint64(), depth+1)
		}
	}
}

// tensor reads one entry, with its offset counted from the data's start.
func (g *ggufReader) tensor(alignment int64) Tensor {
	t := Tensor{Name: g.name()}
	dims := g.uint32()
	if dims > maxDims {
		g.fail(tooMany("dimensions in a tensor", maxDims))
		return t
	}
	t.Shape = make([]int64, dims)
	for i := range slices.Backward(t.Shape) {
		t.Shape[i] = int64(g.uint64())
	}
	id := g.uint32()
	t.Offset = int64(g.uint64())
	weights, ok := product(1, t.Shape)
	ok = ok && !slices.ContainsFunc(t.Shape, func(d int64) bool { return d < 0 })
	if typ, known := ggmlTypes[id]; known {
		// The bound keeps the size in range.
		ok = ok && weights < 1<<59 && weights%typ.weights == 0
		t.DType = typ.name
		t.Size = weights / typ.weights * typ.bytes
	} else {
		t.DType = ggmlNames[id]
		if t.DType == "" {
			t.DType = fmt.Sprintf("GGML_TYPE_%d", id)
		}
		if weights > 0 {
			t.Size = toNextTensor
		}
	}
	if !ok {
		g.fail(malformed("tensor %s cannot be %s%v", quote(t.Name), t.DType, t.Shape))
	}
	if t.Offset < 0 || t.Offset%alignment != 0 {
		g.fail(malformed("tensor %s is at offset %d, which is no multiple of %d", quote(t.Name), t.Offset, alignment))
	}
	if g.order == binary.BigEndian && t.DType != "I8" {
		t.Encoding = bigEndian
	}
	return t
}

// ok reports whether reading can go on.
func (g *ggufReader) ok() bool {
	g.length(uint64(g.at))
	return g.err == nil
}

// length checks a count of bytes or items that the header must hold.
func (g *ggufReader) length(n uint64) int64 {
	if n > maxHeader {
		g.fail(tooMany("bytes of header", maxHeader))
		return 0
	}
	return int64(n)
}

func (g *ggufReader) name() string {
	n := g.uint64()
	if n > maxName {
		g.fail(tooMany("bytes in a name", maxName))
		return ""
	}
	return string(g.take(int64(n), g.headerLeft))
}

func (g *ggufReader) uint32() uint32 { return g.order.Uint32(g.take(4, g.headerLeft)) }
func (g *ggufReader) uint64() uint64 { return g.order.Uint64(g.take(8, g.headerLeft)) }
