package model_test

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/model"
)

func importFiles(t *testing.T, files map[string]string, o model.ImportOptions) model.Imported {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	imported, err := model.Import(t.Context(), dir, func(model.Block) error { return nil }, o)
	if err != nil {
		t.Fatal(err)
	}
	return imported
}

// The CIDs are those of the first release, which cut the equal archives at the first.
func TestConcatenatedArchivesAreSoundAndUnlistedAndKeepTheirCIDs(t *testing.T) {
	array := func(seed byte, n int) []byte {
		return zip(false, member{name: "a.npy", data: npy("'|u1'", "False", "8,", noise(seed, n))})
	}
	for want, file := range map[string][]byte{
		"bafybeid5ijwkxn4zex3bv3wxzn77lcbp36ohw35rekdgurbsrkggaebseq": slices.Concat(checkpoint("N", noise(1, 64)), checkpoint("N", noise(2, 64))),
		"bafybeihfpp3rq3wtkiyv6w7qnj24umpb26lf67pwzvwq6bjhuiceqivzli": slices.Concat(checkpoint("N", noise(1, 64)), checkpoint("N", noise(2, 99))),
		"bafybeiegzuciba4bxetb5wksu6jhgqjmoayw7q4mvol5zouwls3ut2sike": slices.Concat(array(1, 8), array(2, 8)),
	} {
		if _, err := parse(file); !errors.Is(err, model.ErrConcatenated) || !errors.Is(err, model.ErrNotModel) {
			t.Errorf("%s: got %v", want, err)
		}
		got := importFiles(t, map[string]string{"f": string(file)}, model.ImportOptions{})
		if got.CID.String() != want || got.Tensors != 0 || got.Warnings != nil {
			t.Errorf("got %+v, want %s", got, want)
		}
	}
}

func TestOnlyTensorV1KeepsTheIndexOfADistributedCheckpoint(t *testing.T) {
	files := map[string]string{"a/__0_0.distcp": "x", "a/.metadata": "__0_0.distcp", "a/.secret": "s", ".metadata": "other"}
	got := importFiles(t, files, model.ImportOptions{})
	if !slices.Equal(got.Hidden, []string{".metadata", "a/.secret"}) || got.Files != 2 || got.Warnings != nil {
		t.Errorf("got %+v", got)
	}
	got = importFiles(t, files, model.ImportOptions{Profile: model.UnixFSV1})
	if len(got.Hidden) != 3 || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], "without the .metadata") {
		t.Errorf("got %+v", got)
	}
}

func TestACheckpointThatWillNotLoadGetsAWarning(t *testing.T) {
	const index = `{"weight_map": {"a": "a.safetensors", "b": "./b.safetensors", "c": "b.safetensors"}}`
	for _, c := range []struct {
		want  string
		files map[string]string
	}{
		{"", map[string]string{"m/model.safetensors.index.json": index, "m/a.safetensors": "", "m/b.safetensors": ""}},
		{"", map[string]string{"search.index.json": `[1, 2]`, "x-00000-of-00002.bin": "", "x-00001-of-00002.bin": ""}},
		{"", map[string]string{"__0_0.distcp": "", "__0.metadata": "__0_0.distcp"}},
		{`the shard "a.safetensors", which is missing`, map[string]string{"m/model.safetensors.index.json": index, "m/b.safetensors": "", "a.safetensors": ""}},
		{`the shard "a.safetensors"`, map[string]string{"unet.bin.index.fp16.json": "\ufeff" + index, "b.safetensors": ""}},
		{`the shard "__1_0.distcp"`, map[string]string{"__0_0.distcp": "", ".metadata": "\x8c\x0c__0_0.distcp\x94\x8c\x0c__1_0.distcp\x94"}},
		{`"q-00002-of-00003.gguf" is missing`, map[string]string{"q-00001-of-00003.gguf": "", "q-00003-of-00003.gguf": ""}},
		{"cannot be read as an index", map[string]string{"model.safetensors.index.json": index[:30]}},
		{`"w/.zarray" is hidden`, map[string]string{"w/.zarray": "{}", "w/0.0": "x"}},
	} {
		got := importFiles(t, c.files, model.ImportOptions{}).Warnings
		if len(got) != min(len(c.want), 1) || !strings.Contains(strings.Join(got, ""), c.want) {
			t.Errorf("want %q, got %q", c.want, got)
		}
	}
}

func TestMetadataIsKeptAndNeverMakesAFileMalformed(t *testing.T) {
	for _, c := range []struct {
		json, warning string
		want          map[string]string
	}{
		{` { "format" : "np", "a\n": "\u00e9" }`, "", map[string]string{"format": "np", "a\n": "é"}},
		{`null`, "", nil},
		{`{"step":3,"b":[1, {}]}`, "not text", map[string]string{"step": "3", "b": "[1, {}]"}},
		{`7`, "left out", nil},
		{`{"a":"` + strings.Repeat("x", 16*mib) + `"}`, "left out", nil},
	} {
		l := mustParse(t, safetensors(object(`"__metadata__":`+c.json, entry("a", "U8", "1", 0, 1)), []byte{1}))
		if !maps.Equal(l.Metadata, c.want) || len(l.Warnings) != min(len(c.warning), 1) || !strings.Contains(strings.Join(l.Warnings, ""), c.warning) {
			t.Errorf("%.40s: got %.40q and %q", c.json, l.Metadata, l.Warnings)
		}
	}
}

func TestTensorsThatAreNotListedAreNoticed(t *testing.T) {
	weight := initializer("w", 1, 1, proto(9, noise(1, 4)))
	withAttribute := func(attribute []byte) []byte {
		return onnx(weight, proto(1, proto(5, proto(1, []byte("value")), attribute)))
	}
	constant := func(size int) []byte { return proto(5, proto(9, noise(1, size))) }
	array := npy("'|u1'", "False", "4,", noise(1, 4))
	for name, c := range map[string]struct {
		file     []byte
		unlisted bool
	}{
		"initializers alone":  {onnx(weight), false},
		"a number":            {withAttribute(protoInt(3, 7)), false},
		"a bare subgraph":     {withAttribute(proto(6, proto(2, noise(1, 5000)))), false},
		"a damaged node":      {onnx(weight, proto(1, []byte{5<<3 | 2, 100})), false},
		"a small constant":    {withAttribute(constant(4)), true},
		"a large constant":    {withAttribute(constant(5000)), true},
		"a subgraph's weight": {withAttribute(proto(6, weight)), true},
		"a sparse weight":     {onnx(weight, proto(15, proto(1))), true},
		"a function":          {append(onnx(weight), proto(25, proto(7, proto(5, constant(4))))...), true},
		"a second array":      {slices.Concat(array, array), true},
	} {
		l := mustParse(t, c.file)
		if len(l.Tensors) != 1 || strings.Contains(strings.Join(l.Warnings, ""), "not listed") != c.unlisted {
			t.Errorf("%s: got %+v", name, l)
		}
	}
}
