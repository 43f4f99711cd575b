package format

import (
	"encoding/binary"
	"fmt"
	"slices"
)

// Protobuf's wire types.
const (
	wireVarint  = 0
	wireFixed64 = 1
	wireBytes   = 2
	wireFixed32 = 5
)

// Field numbers of ModelProto, GraphProto and TensorProto.
const (
	modelGraph = 7
	modelOpset = 8

	graphNode        = 1
	graphName        = 2
	graphInitializer = 5

	tensorDims     = 1
	tensorType     = 2
	tensorFloats   = 4
	tensorInt32s   = 5
	tensorInt64s   = 7
	tensorName     = 8
	tensorRaw      = 9
	tensorDoubles  = 10
	tensorUint64s  = 11
	tensorLocation = 14
)

const (
	maxONNXPrelude = 1 << 10 // fields before the graph
	maxONNXFields  = 1 << 24 // in the model, its graph and its initializers together
)

var onnxDTypes = [...]string{
	1: "F32", "U8", "I8", "U16", "I16", "I32", "I64", "STRING", "BOOL", "F16", "F64", "U32", "U64", "C64",
	"COMPLEX128", "BF16", "F8_E4M3", "F8_E4M3FNUZ", "F8_E5M2", "F8_E5M2FNUZ", "UINT4", "INT4", "F4", "F8_E8M0",
	"UINT2", "INT2", "FLOAT6E2M3", "FLOAT6E3M2",
}

// isONNX looks for ir_version, which protobuf writers put first.
func isONNX(head []byte) bool {
	return len(head) > 2 && head[0] == 1<<3|wireVarint && head[1] > 0 && head[1] < 0x80
}

type onnxReader struct {
	cursor
	fields, nameBytes int

	unlisted bool // whether a tensor that is no initializer has been seen
	searched int  // the fields that were read in looking for one
}

// protoField is a field's head. For wireBytes the content is still to be read.
type protoField struct {
	number, wire uint64
	value        int64 // a varint, or the content's length
}

func (f protoField) is(number, wire uint64) bool { return f.number == number && f.wire == wire }

func parseONNX(src *source, l *Layout) error {
	r := &onnxReader{cursor: cursor{src: src}}
	// ONNX has no magic number. So an error counts as a malformed model only once the
	// start of a graph has been seen.
	var hasOpset bool
	for r.err == nil && r.at < src.size {
		f := r.readHead()
		if l.Format == "" && f.is(modelGraph, wireBytes) && f.value >= 0 && r.startsGraph() {
			l.Format = "onnx"
			if f.value > src.size-r.at {
				return truncated("its graph", uint64(r.at)+uint64(f.value), src.size)
			}
			r.graph(l, r.at+f.value)
			continue
		}
		if l.Format == "" && (r.fields > maxONNXPrelude || f.number == modelGraph) {
			return ErrUnknown
		}
		hasOpset = hasOpset || f.is(modelOpset, wireBytes)
		r.skipField(modelMessage, r.checkInside(f, src.size))
	}
	if !hasOpset && src.head[1] >= 3 {
		r.fail(malformed("it is truncated, or names no operator set"))
	}
	if l.Format == "" || r.err != nil && len(l.Tensors) == 0 {
		return ErrUnknown
	}
	if r.unlisted {
		l.warn("it has tensors that are not listed: constants, sparse ones, or those of subgraphs")
	}
	return r.err
}

func (r *onnxReader) startsGraph() bool {
	tag := r.peek()
	return tag&7 == wireBytes && slices.Contains([]byte{graphNode, graphName, graphInitializer}, tag>>3)
}

func (r *onnxReader) graph(l *Layout, end int64) {
	for r.err == nil && r.at < end {
		f := r.checkInside(r.readHead(), end)
		switch {
		case !f.is(graphInitializer, wireBytes):
			r.skipField(graphMessage, f)
		case len(l.Tensors) == maxTensors:
			r.fail(tooMany("tensors", maxTensors))
		default:
			l.add(r.tensor(r.at + f.value))
		}
	}
}

// tensor reads an initializer. Its bytes are those of its longest data field.
func (r *onnxReader) tensor(end int64) Tensor {
	t := Tensor{Shape: []int64{}, Offset: r.at}
	var typ int64
	var data uint64
	var isExternal bool
	for r.err == nil && r.at < end {
		f := r.checkInside(r.readHead(), end)
		switch {
		case f.is(tensorDims, wireVarint):
			r.dim(&t, f.value)
		case f.is(tensorDims, wireBytes):
			for packedEnd := r.at + f.value; r.err == nil && r.at < packedEnd; {
				r.dim(&t, r.varint(0))
				r.checkInside(protoField{}, packedEnd)
			}
		case f.is(tensorType, wireVarint):
			typ = f.value
		case f.is(tensorLocation, wireVarint):
			isExternal = f.value == 1
		case f.is(tensorName, wireBytes):
			t.Name = r.name(f.value)
		case f.wire == wireBytes && slices.Contains([]uint64{tensorRaw, tensorFloats, tensorDoubles, tensorInt32s, tensorInt64s, tensorUint64s}, f.number):
			if f.value > t.Size {
				t.Offset = r.at
				t.Size = f.value
				data = f.number
			}
			r.skip(f.value)
		default:
			r.skipContent(f)
		}
	}
	if typ > 0 && typ < int64(len(onnxDTypes)) {
		t.DType = onnxDTypes[typ]
	} else {
		t.DType = fmt.Sprintf("ONNX_TYPE_%d", typ)
	}
	switch {
	case isExternal && t.Size == 0:
		t.Encoding = external
	case data != tensorRaw && data != tensorFloats && data != tensorDoubles && !slices.Contains(t.Shape, 0):
		t.Encoding = protobuf
	}
	return t
}

func (r *onnxReader) dim(t *Tensor, d int64) {
	if d < 0 || len(t.Shape) == maxDims {
		r.fail(malformed("an initializer has a negative dimension, or more than %d", maxDims))
	}
	t.Shape = append(t.Shape, d)
}

func (r *onnxReader) name(n int64) string {
	if n > maxName {
		r.fail(tooMany("bytes in a tensor's name", maxName))
		return ""
	}
	r.nameBytes += int(n)
	if r.nameBytes > maxHeader {
		r.fail(tooMany("bytes of names", maxHeader))
	}
	return string(r.take(n, minField))
}

// minField is how far it is safe to read into a field not yet seen: a tag and
// one byte of a varint come before any data.
const minField = 2

// readHead reads a field's tag, and its value or length.
func (r *onnxReader) readHead() (f protoField) {
	r.fields++
	if r.fields > maxONNXFields {
		r.fail(tooMany("protobuf fields", maxONNXFields))
	}
	tag := uint64(r.varint(1))
	f.number = tag >> 3
	f.wire = tag & 7
	switch {
	case f.number == 0:
		r.fail(malformed("there is no protobuf field at byte %d", r.at-1))
	case f.wire == wireVarint:
		f.value = r.varint(minField)
	case f.wire == wireBytes:
		f.value = r.varint(0)
	case f.wire == wireFixed64:
		r.take(8, minField)
	case f.wire == wireFixed32:
		r.take(4, minField)
	default:
		r.fail(malformed("there is no protobuf field at byte %d", r.at-1))
	}
	return f
}

// checkInside returns f if it ends by end, and otherwise fails.
func (r *onnxReader) checkInside(f protoField, end int64) protoField {
	if r.at > end || f.wire == wireBytes && (f.value < 0 || f.value > end-r.at) {
		r.fail(malformed("it is truncated or damaged: the field at byte %d overruns what holds it", r.at))
		return protoField{}
	}
	return f
}

// skipContent skips a field's content. Short content is read instead, so that the same
// read fetches the next field's head, and is returned.
func (r *onnxReader) skipContent(f protoField) []byte {
	const short = 1 << 10
	switch {
	case f.wire != wireBytes:
	case f.value <= short:
		return r.take(f.value, minField)
	default:
		r.skip(f.value)
	}
	return nil
}

// varint reads a number that at least ahead bytes of metadata follow.
func (r *onnxReader) varint(ahead int64) int64 {
	var v uint64
	for i := range binary.MaxVarintLen64 {
		b := r.take(1, ahead)[0]
		v |= uint64(b&0x7f) << (7 * i)
		if b < 0x80 {
			return int64(v)
		}
	}
	r.fail(malformed("the varint before byte %d is too long", r.at))
	return 0
}
