package synth_test

import (
	"bytes"
	"encoding/binary"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
)

func generate(t *testing.T, s synth.Spec) ([]byte, []model.Tensor) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "model")
	if err := synth.Write(path, s); err != nil {
		t.Fatal(err)
	}
	file, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return file, tensorsOf(t, file)
}

func tensorsOf(t *testing.T, file []byte) []model.Tensor {
	t.Helper()
	l, err := model.Parse(bytes.NewReader(file), int64(len(file)))
	if err != nil {
		t.Fatal(err)
	}
	return l.Tensors
}

func weights(t *testing.T, s synth.Spec) []uint16 {
	file, tensors := generate(t, s)
	data := file[tensors[0].Offset:]
	w := make([]uint16, len(data)/2)
	for i := range w {
		w[i] = binary.LittleEndian.Uint16(data[2*i:])
	}
	return w
}

func value(w uint16) float64 { return float64(math.Float32frombits(uint32(w) << 16)) }

func TestModelsHaveTheSizeAndNamesAskedFor(t *testing.T) {
	for size, slack := range map[int64]float64{synth.MinSize: 0.05, 1 << 20: 0.01, 5_000_001: 0.01} {
		file, tensors := generate(t, synth.Spec{Size: size})
		if math.Abs(float64(len(file))/float64(size)-1) > slack || len(tensors) != 3+9*synth.Layers ||
			!slices.IsSortedFunc(tensors, func(a, b model.Tensor) int { return strings.Compare(a.Name, b.Name) }) {
			t.Errorf("asked for %d bytes, got %d in %d tensors", size, len(file), len(tensors))
		}
	}
	if _, tensors := generate(t, synth.Spec{Tensors: 1000, TensorSize: 6}); len(tensors) != 1000 || tensors[999].Size != 6 {
		t.Errorf("got %d tensors", len(tensors))
	}
}

func TestWeightsAreNormalSeededAndDoNotRepeat(t *testing.T) {
	s := synth.Spec{Tensors: 2, TensorSize: 2 << 20, Seed: 1}
	w := weights(t, s)
	var sum, squares, within float64
	for _, x := range w {
		sum, squares = sum+value(x), squares+value(x)*value(x)
		if math.Abs(value(x)) < 0.02 {
			within++
		}
	}
	if n := float64(len(w)); math.Abs(sum/n) > 1e-4 || math.Abs(math.Sqrt(squares/n)-0.02) > 1e-4 || math.Abs(within/n-0.683) > 0.005 {
		t.Errorf("mean %g, sigma %g, %g within one sigma", sum/n, math.Sqrt(squares/n), within/n)
	}
	seen := map[[16]uint16]bool{}
	for run := range slices.Chunk(w, 16) {
		seen[[16]uint16(run)] = true
	}
	again := weights(t, s)
	s.Seed++
	if len(seen) != len(w)/16 || !slices.Equal(w, again) || slices.Equal(w, weights(t, s)) {
		t.Error("weights repeat, or do not follow the seed")
	}
}

func TestRetrainingChangesOneLayerAndLengthensTheHeader(t *testing.T) {
	s := synth.Spec{Size: 1 << 20}
	base, before := generate(t, s)
	s.Retrained = []int{1}
	next, after := generate(t, s)
	var changed int64
	for i, b := range before {
		differs := !bytes.Equal(base[b.Offset:][:b.Size], next[after[i].Offset:][:b.Size])
		if differs != strings.HasPrefix(b.Name, "model.layers.1.") || after[i].Offset <= b.Offset {
			t.Errorf("%s: differs %v, moved from %d to %d", b.Name, differs, b.Offset, after[i].Offset)
		}
		if differs {
			changed += b.Size
		}
	}
	if changed != s.LayerSize(1) {
		t.Errorf("%d bytes changed, but the layer has %d", changed, s.LayerSize(1))
	}
}

func TestNudgesAndFineTunesMoveWeightsAsFarAsAsked(t *testing.T) {
	base := weights(t, synth.Spec{Tensors: 1, TensorSize: 3 << 20})
	nudged := weights(t, synth.Spec{Tensors: 1, TensorSize: 3 << 20, Nudged: 0.01})
	tuned := weights(t, synth.Spec{Tensors: 1, TensorSize: 3 << 20, FineTune: 0.1})
	steps := map[int16]int{}
	var squares float64
	for i, w := range base {
		steps[int16(nudged[i]-w)]++
		squares += (value(tuned[i]) - value(w)) * (value(tuned[i]) - value(w))
	}
	n := float64(len(base))
	if share := float64(steps[1]+steps[-1]) / n; len(steps) != 3 || math.Abs(share-0.01) > 0.0005 {
		t.Errorf("nudges: %v", steps)
	}
	if noise := math.Sqrt(squares / n); math.Abs(noise-0.002) > 0.0001 {
		t.Errorf("the fine-tune's noise is %g", noise)
	}
}

func TestBadSpecsAreRefused(t *testing.T) {
	const size = synth.MinSize
	for _, s := range []synth.Spec{{}, {Tensors: 1, TensorSize: 3}, {Size: size, Nudged: 2}, {Size: size, FineTune: -1}, {Size: size, Retrained: []int{16}}} {
		if err := synth.Write(filepath.Join(t.TempDir(), "model"), s); err == nil {
			t.Errorf("%+v was accepted", s)
		}
	}
}

func TestSafetensorsKeepsTheOrderGiven(t *testing.T) {
	file := synth.Safetensors(
		synth.Tensor{Name: `z"`, DType: "U8", Shape: []int64{2}, Data: []byte("zz")},
		synth.Tensor{Name: "a", DType: "I8", Data: []byte("a")})
	if got := tensorsOf(t, file); len(got) != 2 || got[0].Name != `z"` || string(file[got[0].Offset:]) != "zza" {
		t.Errorf("got %+v", got)
	}
}
