package model_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/tensorswap/tswap/model"
)

// checkParse holds Parse to its contract on any bytes.
func checkParse(t *testing.T, file []byte) *model.Layout {
	l, err := parse(file)
	if err != nil {
		if _, bad := errors.AsType[*model.MalformedError](err); !bad && !errors.Is(err, model.ErrNotModel) {
			t.Fatalf("the reader was blamed: %v", err)
		}
		return nil
	}
	var offset, end int64
	for _, tensor := range l.Tensors {
		if tensor.Offset < offset || tensor.Size < 0 || tensor.Size > int64(len(file))-tensor.Offset ||
			tensor.Shape == nil || slices.ContainsFunc(tensor.Shape, func(d int64) bool { return d < 0 }) ||
			tensor.Size > 0 && tensor.Offset < end && l.Format != "pytorch" {
			t.Fatalf("%+v is out of place in %d bytes", tensor, len(file))
		}
		offset, end = tensor.Offset, max(end, tensor.Offset+tensor.Size)
	}
	return l
}

func fuzzFormat(f *testing.F, format string) {
	for _, s := range samples(noise(1, 16)) {
		if s.format == format {
			f.Add(s.file)
		}
	}
	f.Fuzz(func(t *testing.T, file []byte) { checkParse(t, file) })
}

func FuzzSafetensors(f *testing.F) { fuzzFormat(f, "safetensors") }
func FuzzGGUF(f *testing.F)        { fuzzFormat(f, "gguf") }
func FuzzPyTorch(f *testing.F)     { fuzzFormat(f, "pytorch") }
func FuzzNpy(f *testing.F)         { fuzzFormat(f, "npy") }
func FuzzNpz(f *testing.F)         { fuzzFormat(f, "npz") }
func FuzzONNX(f *testing.F)        { fuzzFormat(f, "onnx") }

func FuzzSafetensorsJSON(f *testing.F) {
	f.Add(object(`"__metadata__":{"a":["\"",1e3,null]}`, entry(`\u00e9`, "F32", "1,2", 0, 8)))
	f.Fuzz(func(t *testing.T, header string) { checkParse(t, safetensors(header, noise(1, 8))) })
}

// No pickle can make a checkpoint unreadable, since it does not decide the cut.
func FuzzPickle(f *testing.F) {
	f.Add(pickleDict("a", pickleTensor("FloatStorage", "0", 1, pickleInts(2, 2), pickleInts(1, 2), "")+"q\x01", "b", "]h\x01a"))
	f.Add("\x8c\x01m\x8c\x01C\x93)\x81\x94" + pickleDict("a", pickleTensor("UntypedStorage", "0", 0, ")", ")", "uint16")) + "b")
	f.Fuzz(func(t *testing.T, pickle string) {
		if l := checkParse(t, checkpoint(pickle, noise(1, 24))); l == nil || len(l.Tensors) == 0 {
			t.Fatalf("got %+v", l)
		}
	})
}
