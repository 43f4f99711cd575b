package inbox

import (
	"bytes"
	"hash/fnv"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/wire"
)

func put(b *Inbox, change func(*wire.Gradient)) (bool, error) {
	g, sum := &wire.Gradient{Round: "1", Name: "w", Count: 1, DType: "F16", Shape: []int64{2}, Data: []byte{0, 0x3c, 0, 0x40}, BatchSize: 1}, fnv.New64a()
	sum.Write(g.Data)
	g.Checksum = sum.Sum64()
	change(g)
	return b.Put("sender", g, func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(g.Data)), nil })
}

func TestWhatIsRefusedTakesNoRoom(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "inbox")
	b := New(dir, overhead+8)
	for want, change := range map[string]func(*wire.Gradient){
		"checksum":      func(g *wire.Gradient) { g.Data[0] ^= 1 },
		"fit its shape": func(g *wire.Gradient) { g.Shape = []int64{3} },
		"impossible":    func(g *wire.Gradient) { g.Shape = []int64{1 << 40, 1 << 40} },
		"must be F64":   func(g *wire.Gradient) { g.DType = "I16" },
		"batch size":    func(g *wire.Gradient) { g.BatchSize = 0 },
		"learning rate": func(g *wire.Gradient) { g.LearningRate = math.NaN() },
		"inbox is full": func(g *wire.Gradient) { g.Shape = []int64{5} },
	} {
		if _, err := put(b, change); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if files, _ := os.ReadDir(dir); len(files) > 0 {
		t.Errorf("left %v", files)
	}
	if fresh, err := put(b, func(*wire.Gradient) {}); !fresh || err != nil {
		t.Errorf("then a good one: %v, %v", fresh, err)
	}
}

func TestDamageOnDiskNeverReachesAMean(t *testing.T) {
	dir := t.TempDir()
	if _, err := put(New(dir, 1<<20), func(*wire.Gradient) {}); err != nil {
		t.Fatal(err)
	}
	b := New(dir, 1<<20)
	entries, _, _ := b.List("1")
	path := filepath.Join(dir, entries[0].file())
	data, _ := os.ReadFile(path)
	data[len(data)-2] ^= 1
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	tensors, _ := Plan(BySender(entries))
	if err := b.Mean(BySender(entries), 0, tensors[0], func([]byte) error { return nil }); err == nil || !strings.Contains(err.Error(), "damaged") {
		t.Error(err)
	}
}

func TestHalfReadsEveryKindOfValue(t *testing.T) {
	for bits, want := range map[uint16]float64{0x3c00: 1, 0xc000: -2, 0x7bff: 65504, 0x0001: 0x1p-24, 0x0400: 0x1p-14, 0xfc00: math.Inf(-1)} {
		if got := half(bits); got != want {
			t.Errorf("%#x is %v, want %v", bits, got, want)
		}
	}
	if !math.IsNaN(half(0x7e00)) {
		t.Error("NaN is a number")
	}
}
