package message

import (
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
)

func checkVerdict(t *testing.T, name string, err error, says string) {
	t.Helper()
	if says == "" && err != nil || says != "" && (!errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), says)) {
		t.Errorf("%s: got %v; want %q", name, err, says)
	}
}

func TestTensorMetadataMustBeConsistent(t *testing.T) {
	type m = TensorMetadata
	for _, test := range []struct {
		name string
		edit func(*m)
		says string
	}{
		{"as it is", func(*m) {}, ""},
		{"a run of chunks", func(m *m) { m.Chunks = m.Chunks[1:] }, ""},
		{"an unknown dtype", func(m *m) { m.DType = "Q4_K" }, ""},
		{"a scalar", func(m *m) { m.Shape, m.Chunks, m.TotalSize = nil, nil, 2 }, ""},
		{"empty and vast", func(m *m) { m.Shape, m.Chunks, m.TotalSize = []uint64{1 << 63, 4, 0}, nil, 0 }, ""},
		{"another dtype", func(m *m) { m.DType = "F32" }, "does not take"},
		{"a shape that wraps", func(m *m) { m.Shape = []uint64{1<<63 + 3<<18} }, "does not take"},
		{"descending", func(m *m) { m.Chunks[0], m.Chunks[1] = m.Chunks[1], m.Chunks[0] }, "starts before"},
		{"overlapping", func(m *m) { m.Chunks[1].Offset-- }, "starts before"},
		{"past the end", func(m *m) { m.Chunks[1].Size++ }, "ends past"},
		{"a size that wraps", func(m *m) { m.Chunks[1].Size = math.MaxUint64 }, "ends past"},
		{"an offset that wraps", func(m *m) { m.Chunks[1].Offset = math.MaxUint64 }, "ends past"},
		{"no CID", func(m *m) { m.Chunks[0].CID = cid.Undef }, "no CID"},
		{"its own dependency", func(m *m) { m.Dependencies[1] = m.TensorID }, "depends on itself"},
		{"a long name", func(m *m) { m.TensorID = strings.Repeat("x", MaxNameSize+1) }, "exceeds"},
		{"a binary dependency", func(m *m) { m.Dependencies[0] = "\xff" }, "not UTF-8"},
	} {
		tensor := samples()["tensor"].(*TensorMetadata)
		test.edit(tensor)
		checkVerdict(t, test.name, tensor.Validate(), test.says)
	}
}

func TestGradientMustMatchItsChecksumAndShape(t *testing.T) {
	for says, edit := range map[string]func(*Gradient){
		"":              func(*Gradient) {},
		"checksum":      func(g *Gradient) { g.Data[0] ^= 1 },
		"does not take": func(g *Gradient) { g.Shape[0]++ },
		"exceeds":       func(g *Gradient) { g.Data = make([]byte, MaxGradientSize+1) },
	} {
		g := samples()["gradient"].(*Gradient)
		edit(g)
		checkVerdict(t, "gradient", g.Validate(), says)
	}
}
