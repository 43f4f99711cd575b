package pipestream

import (
	"iter"
	"maps"
	"math"
	"slices"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/encoding/protowire"
)

// message is a protobuf message being written. Its methods leave a zero value out,
// except for those whose names start with "set".
type message []byte

func (m message) setUint(n protowire.Number, v uint64) message {
	return protowire.AppendVarint(protowire.AppendTag(m, n, protowire.VarintType), v)
}

func (m message) setBytes(n protowire.Number, v []byte) message {
	return protowire.AppendBytes(protowire.AppendTag(m, n, protowire.BytesType), v)
}

func (m message) uint(n protowire.Number, v uint64) message {
	if v == 0 {
		return m
	}
	return m.setUint(n, v)
}

func (m message) bool(n protowire.Number, v bool) message { return m.uint(n, protowire.EncodeBool(v)) }

func (m message) bytes(n protowire.Number, v []byte) message {
	if len(v) == 0 {
		return m
	}
	return m.setBytes(n, v)
}

func (m message) text(n protowire.Number, v string) message { return m.bytes(n, []byte(v)) }

func (m message) float(n protowire.Number, v float32) message {
	if v == 0 {
		return m
	}
	return protowire.AppendFixed32(protowire.AppendTag(m, n, protowire.Fixed32Type), math.Float32bits(v))
}

func (m message) pairs(n protowire.Number, v map[string]string) message {
	for _, key := range slices.Sorted(maps.Keys(v)) {
		m = m.setBytes(n, message(nil).text(1, key).text(2, v[key]))
	}
	return m
}

// field is one field of a message being read.
type field struct {
	num   protowire.Number
	typ   protowire.Type
	value uint64
	data  []byte
}

// decoder reads protobuf and keeps its first complaint.
type decoder struct{ err *Error }

func (d *decoder) fail(format string, args ...any) {
	if d.err == nil {
		d.err = errorf(EntityInvalid, format, args...)
	}
}

func (d *decoder) result() error {
	if d.err != nil {
		return d.err
	}
	return nil
}

// fields yields the fields of b until it ends or is malformed.
func (d *decoder) fields(b []byte) iter.Seq[field] {
	return func(yield func(field) bool) {
		for len(b) > 0 {
			num, typ, n := protowire.ConsumeField(b)
			if n < 0 {
				d.fail("malformed protobuf")
				return
			}
			_, _, tag := protowire.ConsumeTag(b)
			f := field{num: num, typ: typ}
			switch typ {
			case protowire.VarintType:
				f.value, _ = protowire.ConsumeVarint(b[tag:])
			case protowire.Fixed32Type:
				bits, _ := protowire.ConsumeFixed32(b[tag:])
				f.value = uint64(bits)
			case protowire.BytesType:
				f.data, _ = protowire.ConsumeBytes(b[tag:])
			}
			b = b[n:]
			if !yield(f) {
				return
			}
		}
	}
}

func (d *decoder) expect(f field, typ protowire.Type) {
	if f.typ != typ {
		d.fail("field %d has the wrong wire type", f.num)
	}
}

// upTo reads a number, or a value of a closed enum.
func (d *decoder) upTo(f field, most uint64) uint64 {
	d.expect(f, protowire.VarintType)
	if f.value > most {
		d.fail("field %d is %d; the most is %d", f.num, f.value, most)
		return 0
	}
	return f.value
}

func (d *decoder) u16(f field) uint16 { return uint16(d.upTo(f, math.MaxUint16)) }
func (d *decoder) u32(f field) uint32 { return uint32(d.upTo(f, math.MaxUint32)) }
func (d *decoder) u64(f field) uint64 { return d.upTo(f, math.MaxUint64) }
func (d *decoder) i64(f field) int64  { return int64(d.upTo(f, math.MaxInt64)) }
func (d *decoder) bool(f field) bool  { return d.u64(f) != 0 }

func (d *decoder) bytes(f field) []byte {
	d.expect(f, protowire.BytesType)
	if len(f.data) == 0 {
		return nil
	}
	return f.data
}

func (d *decoder) text(f field) string {
	if !utf8.Valid(d.bytes(f)) {
		d.fail("field %d is not UTF-8", f.num)
		return ""
	}
	return string(f.data)
}

func (d *decoder) pair(f field, into *map[string]string) {
	var key, value string
	for f := range d.fields(d.bytes(f)) {
		switch f.num {
		case 1:
			key = d.text(f)
		case 2:
			value = d.text(f)
		}
	}
	if *into == nil {
		*into = map[string]string{}
	}
	(*into)[key] = value
}

// validText makes s fit a protobuf string of at most limit bytes.
func validText(s string, limit int) string {
	return strings.ToValidUTF8(s[:min(len(s), limit)], "")
}
