package model_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"
)

// The golden CIDs rest on these writers, so they use nothing that may change.

const mib = 1 << 20

var le = binary.LittleEndian

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// pack lays out strings, byte slices and fixed-size numbers.
func pack(order binary.ByteOrder, values ...any) []byte {
	var b []byte
	for _, v := range values {
		if s, ok := v.(string); ok {
			v = []byte(s)
		}
		var err error
		if b, err = binary.Append(b, order, v); err != nil {
			panic(err)
		}
	}
	return b
}

func safetensors(header string, data ...[]byte) []byte {
	return pack(le, uint64(len(header)), header, slices.Concat(data...))
}

func entry(name, dtype, shape string, from, to int) string {
	return fmt.Sprintf(`"%s":{"dtype":"%s","shape":[%s],"data_offsets":[%d,%d]}`, name, dtype, shape, from, to)
}

func object(entries ...string) string { return "{" + strings.Join(entries, ",") + "}" }

func tinyTensors(n int) []byte {
	entries := make([]string, n)
	for i := range entries {
		entries[i] = entry(fmt.Sprint("t", i), "F32", "2", 8*i, 8*i+8)
	}
	return safetensors(object(entries...), noise(9, 8*n))
}

type ggufTensor struct {
	name string
	typ  uint32
	dims []uint64 // fastest first
	data []byte
}

func gguf(order binary.ByteOrder, alignment, tokens int, tensors ...ggufTensor) []byte {
	text := func(s string) []byte { return pack(order, uint64(len(s)), s) }
	pad := func(b []byte) []byte { return append(b, make([]byte, -len(b)&(alignment-1))...) }
	b := pack(order, "GGUF", uint32(3), uint64(len(tensors)), uint64(3),
		text("general.alignment"), uint32(4), uint32(alignment),
		text("nested"), uint32(9), uint32(9), uint64(1), uint32(2), uint64(2), []uint16{1, 2},
		text("tokens"), uint32(9), uint32(8), uint64(tokens))
	for i := range tokens {
		b = append(b, text(fmt.Sprint("token", i))...)
	}
	var data []byte
	for _, t := range tensors {
		b = append(b, pack(order, text(t.name), uint32(len(t.dims)), t.dims, t.typ, uint64(len(data)))...)
		data = pad(append(data, t.data...))
	}
	return append(pad(b), data...)
}

func npy(descr, fortran, shape string, data []byte) []byte {
	header := fmt.Sprintf("%-117s\n", fmt.Sprintf("{'descr': %s, 'fortran_order': %s, 'shape': (%s), }", descr, fortran, shape))
	return pack(le, "\x93NUMPY\x01\x00", uint16(len(header)), header, data)
}

type member struct {
	name    string
	data    []byte
	deflate bool // as one uncompressed block
}

func deflate(b []byte) []byte { return pack(le, "\x01", uint16(len(b)), ^uint16(len(b)), b) }

// zip writes sizes and offsets in ZIP64 records if wide.
func zip(wide bool, members ...member) []byte {
	var b, directory []byte
	for _, m := range members {
		data, method := m.data, uint16(0)
		if m.deflate {
			data, method = deflate(data), 8
		}
		sizes, offset, extra := []uint32{uint32(len(data)), uint32(len(m.data))}, uint32(len(b)), []byte{}
		common := pack(le, uint16(45), uint16(0), method, uint32(0), crc32.ChecksumIEEE(m.data))
		b = append(b, pack(le, "PK\x03\x04", common, sizes, uint16(len(m.name)), uint16(7), m.name, "FB\x03\x00ZZZ", data)...)
		if wide {
			extra = pack(le, uint16(1), uint16(24), uint64(sizes[1]), uint64(sizes[0]), uint64(offset))
			sizes, offset = []uint32{1<<32 - 1, 1<<32 - 1}, 1<<32-1
		}
		directory = append(directory, pack(le, "PK\x01\x02", uint16(45), common, sizes,
			uint16(len(m.name)), uint16(len(extra)), make([]byte, 10), offset, m.name, extra)...)
	}
	n, size, at := uint64(len(members)), uint64(len(directory)), uint64(len(b))
	b = append(b, directory...)
	if !wide {
		return pack(le, b, "PK\x05\x06", uint32(0), uint16(n), uint16(n), uint32(size), uint32(at), uint16(0))
	}
	return pack(le, b, "PK\x06\x06", uint64(44), make([]byte, 12), n, n, size, at,
		"PK\x06\x07", uint32(0), at+size, uint32(1), "PK\x05\x06", uint32(0), bytes.Repeat([]byte{0xff}, 12), uint16(0))
}

func pickleText(s string) string { return string(pack(le, "X", uint32(len(s)), s)) }

func pickleInts(values ...int32) string {
	s := "("
	for _, v := range values {
		s += string(pack(le, "J", v))
	}
	return s + "t"
}

// pickleTensor rebuilds a view of a storage; dtype, if any, is as newer releases write it.
func pickleTensor(class, key string, first byte, shape, strides, dtype string) string {
	rebuild := "_rebuild_tensor_v2"
	if dtype != "" {
		rebuild, dtype = "_rebuild_tensor_v3", "ctorch\n"+dtype+"\n"
	}
	return "ctorch._utils\n" + rebuild + "\n((" + pickleText("storage") + "ctorch\n" + class + "\n" + pickleText(key) +
		pickleText("cpu") + "K\x00tQK" + string([]byte{first}) + shape + strides + "\x89ccollections\nOrderedDict\n)R" + dtype + "tR"
}

func pickleDict(pairs ...string) string {
	s := "}("
	for pair := range slices.Chunk(pairs, 2) {
		s += pickleText(pair[0]) + pair[1]
	}
	return s + "u"
}

func checkpoint(pickle string, storages ...[]byte) []byte {
	members := []member{{name: "m/data.pkl", data: []byte("\x80\x02" + pickle + ".")}}
	for i, data := range storages {
		members = append(members, member{name: fmt.Sprint("m/data/", i), data: data})
	}
	return zip(true, append(members, member{name: "m/version", data: []byte("3\n")})...)
}

func protoInt(field protowire.Number, v int) []byte {
	return protowire.AppendVarint(protowire.AppendTag(nil, field, protowire.VarintType), uint64(v))
}

func proto(field protowire.Number, content ...[]byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(nil, field, protowire.BytesType), slices.Concat(content...))
}

func initializer(name string, typ, dim int, data []byte) []byte {
	return proto(5, protoInt(1, dim), protoInt(2, typ), proto(8, []byte(name)), data)
}

func onnx(initializers ...[]byte) []byte {
	node := proto(1, proto(1, []byte("x")), proto(2, []byte("y")), proto(4, []byte("Identity")))
	return slices.Concat(protoInt(1, 8), proto(2, []byte("a test of the reader")),
		proto(7, node, slices.Concat(initializers...)), proto(8, protoInt(2, 17)))
}

// want is a tensor as Parse should list it, with the bytes that it should cover.
type want struct {
	name, dtype, shape, encoding string
	data                         []byte
}

type sample struct {
	name, format string
	file         []byte
	tensors      []want
}

// samples has a file of each kind, each with one F32 tensor of the bytes big.
func samples(big []byte) []sample {
	n, small, odd := len(big), noise(2, 24), noise(3, 5)
	dim, shape := fmt.Sprint(n/4), fmt.Sprintf("[%d]", n/4)
	quantised, packed := noise(4, 36), npy("'<i2'", "False", "3, 4", small)
	return []sample{
		{"safetensors", "safetensors", safetensors(" "+object(
			entry(`caf\u00e9 層`, "NEW9", "7", n+24, n+29),
			`"__metadata__":{"format":"pt"}`,
			entry("big", "F32", dim, 0, n),
			entry("matrix", "BF16", "2, 5", n+4, n+24),
			entry("empty", "I64", "0,3", n, n),
			entry("scalar", "F32", "", n, n+4)), big, small, odd), []want{
			{"big", "F32", shape, "", big}, {"empty", "I64", "[0 3]", "", nil}, {"scalar", "F32", "[]", "", small[:4]},
			{"matrix", "BF16", "[2 5]", "", small[4:]}, {"café 層", "NEW9", "[7]", "", odd},
		}},
		{"gguf", "gguf", gguf(le, 64, 3,
			ggufTensor{"q", 2, []uint64{32, 2}, quantised}, ggufTensor{"new", 99, []uint64{5}, odd},
			ggufTensor{"empty", 0, []uint64{0}, nil}, ggufTensor{"big", 0, []uint64{uint64(n / 4)}, big},
			ggufTensor{"last", 1, []uint64{32}, noise(5, 64)}), []want{
			{"q", "Q4_0", "[2 32]", "", quantised}, {"new", "GGML_TYPE_99", "[5]", "", pack(le, odd, make([]byte, 59))},
			{"empty", "F32", "[0]", "", nil}, {"big", "F32", shape, "", big}, {"last", "F16", "[32]", "", noise(5, 64)},
		}},
		{"big-endian gguf", "gguf", gguf(binary.BigEndian, 8, 0, ggufTensor{"big", 0, []uint64{uint64(n / 4)}, big}),
			[]want{{"big", "F32", shape, "big-endian", big}}},
		{"pytorch", "pytorch", checkpoint(pickleDict(
			"big", pickleTensor("FloatStorage", "0", 0, pickleInts(int32(n/4)), pickleInts(1), ""),
			"views", pickleDict(
				"row", pickleTensor("HalfStorage", "1", 8, pickleInts(1, 4), pickleInts(99, 1), ""),
				"transposed", pickleTensor("HalfStorage", "1", 0, pickleInts(4, 3), pickleInts(1, 4), ""),
				"outside", pickleTensor("HalfStorage", "1", 9, pickleInts(4), pickleInts(1), "")),
			"fp8", pickleTensor("UntypedStorage", "2", 0, pickleInts(5), pickleInts(1), "float8_e4m3fn")),
			big, small, odd, quantised), []want{
			{"big", "F32", shape, "", big}, {"views.transposed", "F16", "[4 3]", "strided", small},
			{"views.row", "F16", "[1 4]", "", small[16:]}, {"fp8", "F8_E4M3", "[5]", "", odd}, {"data/3", "U8", "[36]", "", quantised},
		}},
		{"npy", "npy", npy("'<f4'", "False", dim+",", big), []want{{"arr_0", "F32", shape, "", big}}},
		{"npz", "npz", zip(false,
			member{name: "big.npy", data: npy("'<f4'", "False", dim+",", big)},
			member{name: "f.npy", data: npy("'<u2'", "True", "3, 4", small)},
			member{name: "text.npy", data: npy("'>U3'", "False", "2,", pack(le, small, "more"))},
			member{name: "rows.npy", data: npy("[('a', '|u1')]", "False", "5,", odd)},
			member{name: "packed.npy", data: packed, deflate: true}), []want{
			{"big", "F32", shape, "", big}, {"f", "U16", "[3 4]", "column-major", small}, {"text", ">U3", "[2]", "big-endian", small},
			{"rows", "structured", "[5]", "", odd}, {"packed", "I16", "[3 4]", "deflated", deflate(packed)},
		}},
		{"onnx", "onnx", onnx(
			initializer("big", 1, n/4, proto(9, big)), initializer("floats", 1, 6, proto(4, small)),
			initializer("varints", 7, 3, proto(7, []byte{1, 2, 3})), initializer("elsewhere", 16, 9, protoInt(14, 1))), []want{
			{"big", "F32", shape, "", big}, {"floats", "F32", "[6]", "", small},
			{"varints", "I64", "[3]", "protobuf", []byte{1, 2, 3}}, {"elsewhere", "BF16", "[9]", "external", nil},
		}},
	}
}
