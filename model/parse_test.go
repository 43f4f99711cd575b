package model_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/model"
)

func parse(file []byte) (*model.Layout, error) {
	return model.Parse(bytes.NewReader(file), int64(len(file)))
}

func mustParse(t *testing.T, file []byte) *model.Layout {
	t.Helper()
	l, err := parse(file)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func TestParseListsTensors(t *testing.T) {
	for _, s := range samples(noise(1, 64)) {
		t.Run(s.name, func(t *testing.T) {
			l := mustParse(t, s.file)
			if l.Format != s.format || len(l.Tensors) != len(s.tensors) {
				t.Fatalf("got %+v", l)
			}
			for i, got := range l.Tensors {
				w := s.tensors[i]
				if got.Name != w.name || got.DType != w.dtype || got.Shape == nil || fmt.Sprint(got.Shape) != w.shape ||
					got.Encoding != w.encoding || !bytes.Equal(s.file[got.Offset:][:got.Size], w.data) {
					t.Errorf("got %+v, want %v", got, w)
				}
			}
		})
	}
}

func TestOtherFilesAreNotModels(t *testing.T) {
	for name, file := range map[string][]byte{
		"empty":         nil,
		"JSON":          []byte(`{"architectures": ["LlamaForCausalLM"], "hidden_size": 4096}`),
		"prose":         []byte("GGUF is a file format for models."),
		"integers":      pack(le, []int64{5, '{', 7, 9}),
		"zeros":         make([]byte, 100),
		"eights":        bytes.Repeat([]byte{8}, mib),
		"protobuf":      slices.Concat(protoInt(1, 8), proto(7, proto(1, []byte("not a graph")))),
		"zip":           zip(false, member{name: "a.txt"}, member{name: "b.npy"}),
		"broken zip":    zip(false, member{name: "a.txt"})[:50],
		"re-zipped":     zip(false, member{name: "m/data.pkl", deflate: true}, member{name: "m/data/0", data: []byte{1}, deflate: true}),
		"legacy pickle": []byte("\x80\x02\x8a\nl\xfc\x9cF\xf9 j\xa8P\x19.\x80\x02M\xe9\x03."),
	} {
		if _, err := parse(file); !errors.Is(err, model.ErrNotModel) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func patch(file []byte, at int, v any) []byte {
	file = bytes.Clone(file)
	copy(file[at:], pack(le, v))
	return file
}

const lfsPointer = "version https://git-lfs.github.com/spec/v1\noid sha256:4d7a214614ab2935c943f9e0ff69d22eadbb8f32b1258daaa5e2ca24d17e2393\nsize 12345\n"

func TestMalformedModelsNameTheCauseAndAllocateLittle(t *testing.T) {
	one, eight := entry("a", "F32", "1", 0, 4), make([]byte, 8)
	two := gguf(le, 32, 0, ggufTensor{"a", 0, []uint64{16}, noise(1, 64)}, ggufTensor{"b", 0, []uint64{8}, noise(1, 32)})
	secondOffset := bytes.Index(two, pack(le, uint64(1), "b")) + 9 + 4 + 8 + 4
	npz := zip(false, member{name: "a.npy", data: npy("'<f4'", "False", "2,", eight)})
	directory := bytes.Index(npz, []byte("PK\x01\x02"))
	torch := checkpoint("N", eight)
	for _, c := range []struct {
		cause string
		file  []byte
	}{
		{"Git LFS pointer", []byte(lfsPointer)},
		{"limit is 100000000", pack(le, uint64(100_000_001), `{"a`)},
		{"truncated", pack(le, uint64(100_000_000), `{"a`)},
		{"not valid JSON", safetensors(`{"a":}`)},
		{"not valid JSON", safetensors("{\"\xff\":{}}")},
		{"not a JSON object", safetensors(`{"a":1}`)},
		{"lacks a dtype", safetensors(`{"a":{"shape":[]}}`)},
		{"repeated shape", safetensors(`{"a":{"shape":[],"shape":[]}}`)},
		{"shape", safetensors(object(entry("a", "U8", "-1", 0, 0)))},
		{"shape", safetensors(object(entry("a", "U8", strings.Repeat("0,", 64)+"0", 0, 0)))},
		{"data offsets", safetensors(object(entry("a", "X", "1", 4, 0)))},
		{"does not fit F32[3]", safetensors(object(entry("a", "F32", "3", 0, 8)), eight)},
		{"does not fit", safetensors(object(entry("a", "U8", "4294967296,4294967296", 0, 0)))},
		{"overlaps", safetensors(object(one, entry("b", "F32", "1", 2, 6)), eight)},
		{"hole of 1 bytes", safetensors(object(one, entry("b", "U8", "3", 5, 8)), eight)},
		{"4 bytes follow", safetensors(object(one), eight)},
		{`named "a"`, safetensors(object(one, entry("a", "F32", "1", 4, 8)), eight)},
		{"nesting", safetensors(`{"__metadata__":` + strings.Repeat("[", 129) + strings.Repeat("]", 129) + "}")},
		{`tensor "\x1b[2J"`, safetensors(`{"\u001b[2J":{}}`)},
		{"version is 1", patch(two, 4, uint32(1))},
		{"more than 1048576 tensors", patch(two, 8, uint64(1<<40))},
		{"metadata keys", patch(two, 16, uint64(1<<40))},
		{"bytes in a name", patch(two, 24, uint64(1<<40))},
		{"power of two", patch(two, 24+8+17+4, uint32(0))},
		{"bytes of header", patch(two, bytes.Index(two, []byte("tokens"))+6+8, uint64(1<<62))},
		{"overlaps", patch(two, secondOffset, uint64(32))},
		{"no multiple of 32", patch(two, secondOffset, uint64(65))},
		{"truncated", patch(two, secondOffset, uint64(1<<63-32))},
		{"cannot be Q4_0[5]", gguf(le, 32, 0, ggufTensor{"a", 2, []uint64{5}, eight})},
		{"too few", npy("'<f8'", "False", "2,", eight)},
		{"no shape", npy("'<f8'", "False", "-1,", eight)},
		{"array's header", pack(le, "\x93NUMPY\x02\x00", uint32(1<<31), "{}")},
		{`member "a.npy": an array is not`, zip(false, member{name: "a.npy", data: noise(1, 20)})},
		{"overlaps", patch(npz, directory+20, uint32(1<<30))},
		{"does not match", patch(npz, 28, uint16(99))},
		{"directory is damaged", patch(npz, directory, "XX")},
		{"zip members", patch(torch, bytes.Index(torch, []byte("PK\x06\x06"))+32, uint64(1<<40))},
		{"overruns", onnx(proto(5, []byte{9<<3 | 2, 100}))},
	} {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := parse(c.file)
		runtime.ReadMemStats(&after)
		if _, ok := errors.AsType[*model.MalformedError](err); !ok || !strings.Contains(err.Error(), c.cause) {
			t.Errorf("want a cause with %q, got %v", c.cause, err)
		}
		if used := after.TotalAlloc - before.TotalAlloc; used > mib {
			t.Errorf("%s: allocated %d bytes", c.cause, used)
		}
	}
}

func TestEveryTruncationIsNoticed(t *testing.T) {
	for _, s := range samples(noise(1, 64)) {
		for n := range len(s.file) {
			_, err := parse(s.file[:n])
			bad, ok := errors.AsType[*model.MalformedError](err)
			if err == nil || n > 48 && (!ok || bad.Format != s.format || !strings.Contains(bad.Cause, "truncated")) {
				t.Fatalf("%s cut to %d bytes: got %v", s.name, n, err)
			}
		}
	}
}

// spy records reads, and fails them from the failFrom'th on if failure is set.
type spy struct {
	file     []byte
	failFrom int
	failure  error

	mu    sync.Mutex
	reads [][2]int64
}

func (s *spy) ReadAt(p []byte, at int64) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.failure != nil && len(s.reads) >= s.failFrom {
		return 0, s.failure
	}
	s.reads = append(s.reads, [2]int64{at, at + int64(len(p))})
	n := copy(p, s.file[at:])
	if at+int64(n) == int64(len(s.file)) {
		return n, io.EOF // as io.ReaderAt allows
	}
	return n, nil
}

func TestParseStaysOutOfTensorData(t *testing.T) {
	vocabulary := gguf(le, 32, 150_000, ggufTensor{"a", 0, []uint64{8}, noise(1, 32)})
	for _, s := range append(samples(noise(1, 4096)), sample{name: "vocabulary", file: vocabulary}) {
		r := &spy{file: s.file}
		l, err := model.Parse(r, int64(len(s.file)))
		if err != nil || len(r.reads) > 40 {
			t.Fatalf("%s: %d reads, %v", s.name, len(r.reads), err)
		}
		for _, tensor := range l.Tensors {
			for _, read := range r.reads {
				if tensor.Encoding != "deflated" && max(read[0], tensor.Offset) < min(read[1], tensor.Offset+tensor.Size) {
					t.Errorf("%s: the read of %v touches %+v", s.name, read, tensor)
				}
			}
		}
	}
}

func TestAReadersFailureIsNeverBlamedOnTheFile(t *testing.T) {
	for _, s := range samples(noise(1, 64)) {
		whole := &spy{file: s.file}
		if _, err := model.Parse(whole, int64(len(s.file))); err != nil {
			t.Fatal(err)
		}
		for n := range whole.reads {
			for _, failure := range []error{errors.New("the peer left"), io.EOF} {
				_, err := model.Parse(&spy{file: s.file, failFrom: n, failure: failure}, int64(len(s.file)))
				if _, bad := errors.AsType[*model.MalformedError](err); bad || !errors.Is(err, failure) {
					t.Fatalf("%s, failing at read %d: got %v", s.name, n, err)
				}
			}
		}
	}
}

func TestAZipMayEndInAComment(t *testing.T) {
	file := zip(false, member{name: "a.npy", data: npy("'<f4'", "False", "", noise(1, 4))})
	file = append(patch(file, len(file)-2, uint16(30)), "PK\x05\x06 is how the record starts."...)
	if l := mustParse(t, file); len(l.Tensors) != 1 {
		t.Fatalf("got %+v", l)
	}
}

func TestPicklesOnlyName(t *testing.T) {
	tensor := pickleTensor("FloatStorage", "0", 0, pickleInts(2), pickleInts(1), "")
	for _, c := range []struct{ why, pickle, names string }{
		{"a bare tensor", tensor, "data/0"},
		{"a call", "cos\nsystem\n" + pickleText("exit") + "\x85R", "data/0"},
		{"an unknown opcode", pickleDict("a", tensor) + "\xff", "data/0"},
		{"a list that holds itself", "]q\x00(h\x00" + tensor + "e", "1"},
		{"tied weights", pickleDict("a", tensor+"q\x01", "b", "h\x01"), "a b"},
		{"one path twice", pickleDict("a.b", tensor, "a", pickleDict("b", tensor)), "a.b a.b#2"},
		{"2^100 paths", tensor + strings.Repeat("q\x00h\x00\x86", 100), strings.Repeat("0.", 99) + "0 " + strings.Repeat("0.", 99) + "1"},
		{"deep nesting", tensor + strings.Repeat("\x85", 100_000), "data/0"},
	} {
		var names []string
		for _, tensor := range mustParse(t, checkpoint(c.pickle, noise(1, 8))).Tensors {
			names = append(names, tensor.Name)
		}
		if got := strings.Join(names, " "); got != c.names {
			t.Errorf("%s: got %q, want %q", c.why, got, c.names)
		}
	}
}
