package codec

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
)

const blockSize = 1 << 20

// weights is a block from the middle of a generated BF16 model.
func weights(t testing.TB, spec synth.Spec) []byte {
	spec.Tensors, spec.TensorSize = 1, blockSize
	var file bytes.Buffer
	if err := synth.Stream(&file, spec); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()[file.Len()-blockSize:]
}

// floats draws a block from N(0, 0.02²), each value as the low bytes of its form.
func floats(width int, form func(f float32) uint32) []byte {
	rng, b := rand.New(rand.NewPCG(1, 1)), make([]byte, 0, blockSize+4)
	for len(b) < blockSize {
		b = le.AppendUint32(b, form(float32(rng.NormFloat64()*0.02)))[:len(b)+width]
	}
	return b
}

func toF16(f float32) uint32 {
	sign, a := math.Float32bits(f)>>16&0x8000, float32(math.Abs(float64(f)))
	if a < 0x1p-14 {
		return sign | uint32(a*0x1p24)
	}
	return sign | (math.Float32bits(a)>>13 - 112<<10)
}

func noise(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b)
	return b
}

func vocabulary() (b []byte) {
	for i := 0; len(b) < blockSize; i++ {
		b = fmt.Appendf(b, "    \"token_%x\": %d,\n", i*7919%65521, i)
	}
	return b[:blockSize]
}

type sample struct {
	name  string
	block []byte
	most  float64 // of its size
}

func samples(t testing.TB) []sample {
	bf16 := weights(t, synth.Spec{})
	f32 := floats(4, math.Float32bits)
	return []sample{
		{"BF16", bf16, 0.665},
		{"F16", floats(2, toF16), 0.86},
		{"F32", f32, 0.835},
		{"F32 from BF16", floats(4, func(f float32) uint32 { return math.Float32bits(f) &^ 0xffff }), 0.345},
		{"F32 from F16", floats(4, func(f float32) uint32 { return math.Float32bits(f) &^ 0x1fff }), 0.43},
		{"int8", floats(1, func(f float32) uint32 { return uint32(int32(f * 1000)) }), 0.81},
		{"two types", slices.Concat(bf16[:blockSize/2+1], f32[:blockSize/2]), 0.76},
		{"zeros", make([]byte, blockSize), 0.0003},
		{"half zeros", slices.Concat(bf16[:blockSize/2], make([]byte, blockSize/2)), 0.36},
		{"a repeated row", bytes.Repeat(bf16[:8190], 128), 0.01},
		{"a tensor twice", bytes.Repeat(bf16[:400_002], 2), 0.41},
		{"text", vocabulary(), 0.3},
		{"a small tensor", bf16[:4096], 0.69},
	}
}

func wantDecodes(t testing.TB, block []byte, e Encoding, data, base []byte) {
	t.Helper()
	buf := bytes.Repeat([]byte{0xaa}, len(block)+64)
	if err := Decode(buf[:len(block)], e, data, base); err != nil || !bytes.Equal(buf[:len(block)], block) {
		t.Fatalf("%d bytes did not come back from %v: %v", len(block), e, err)
	}
	if bytes.Count(buf[len(block):], []byte{0xaa}) != 64 {
		t.Fatalf("%v wrote past the end", e)
	}
}

func TestShrinksWhatModelsHoldAtAnyAlignment(t *testing.T) {
	for _, s := range samples(t) {
		for shift := range 4 {
			if shift > 0 && !strings.Contains(s.name, "F") {
				break // only floats have an alignment to find
			}
			block := slices.Concat(noise(shift+4), s.block, noise(4)) // as in a dag-pb leaf
			out, e, ok := Encode([]byte("kept"), block)
			ratio := float64(len(out)-4) / float64(len(block))
			if !ok || ratio > s.most || e.NeedsBase() || string(out[:4]) != "kept" {
				t.Errorf("%s shifted by %d: %v to %.4f, want at most %v", s.name, shift, e, ratio, s.most)
				continue
			}
			wantDecodes(t, block, e, out[4:], nil)
			if shift > 0 {
				continue
			}
			rival := len(encodeZstd(nil, block))
			t.Logf("%-16s %-7v %.4f; zstd alone %.4f", s.name, e, ratio, float64(rival)/float64(len(block)))
			if len(out)-4 > rival+rival/50 {
				t.Errorf("%s: %d bytes, and zstd gives %d", s.name, len(out)-4, rival)
			}
		}
	}
}

func TestDeclinesWhatItCannotShrink(t *testing.T) {
	for _, n := range []int{0, 1, 127, 128, 1000, 5000, blockSize} {
		if out, e, ok := Encode(nil, noise(n)); ok || len(out) > 0 {
			t.Errorf("%d random bytes: %v to %d", n, e, len(out))
		}
	}
	base := weights(t, synth.Spec{})
	for name, pair := range map[string][2][]byte{
		"unrelated":      {weights(t, synth.Spec{Seed: 1}), base},
		"better alone":   {slices.Concat(base[:100], make([]byte, blockSize-100)), slices.Concat(make([]byte, blockSize-2000), base[:2000])},
		"another length": {base[2:], base},
		"no base":        {base, nil},
	} {
		if out, _, ok := EncodeDelta(nil, pair[0], pair[1]); ok {
			t.Errorf("%s: a delta of %d bytes", name, len(out))
		}
	}
}

func TestDeltasAreSmall(t *testing.T) {
	base, f32 := weights(t, synth.Spec{}), floats(4, math.Float32bits)
	for _, c := range []struct {
		sample
		base []byte
	}{
		{sample{"the same", base, 0.0001}, base},
		{sample{"1% nudged", weights(t, synth.Spec{Nudged: 0.01}), 0.007}, base},
		{sample{"30% nudged", weights(t, synth.Spec{Nudged: 0.3}), 0.08}, base},
		{sample{"a light fine-tune", weights(t, synth.Spec{FineTune: 0.01}), 0.3}, base},
		{sample{"a heavy fine-tune", weights(t, synth.Spec{FineTune: 0.1}), 0.5}, base},
		{sample{"an F32 fine-tune", floats(4, func(f float32) uint32 { return math.Float32bits(f + 1e-4*float32(math.Sin(1e6*float64(f)))) }), 0.68}, f32},
	} {
		for _, shift := range []int{0, 3} {
			block, old := slices.Concat(noise(shift), c.block), slices.Concat(noise(shift), c.base)
			out, e, ok := EncodeDelta([]byte("kept"), block, old)
			ratio := float64(len(out)-4) / float64(len(block))
			if !ok || ratio > c.most || !e.NeedsBase() {
				t.Errorf("%s shifted by %d: %v to %.4f, want at most %v", c.name, shift, e, ratio, c.most)
				continue
			}
			wantDecodes(t, block, e, out[4:], old)
			if shift == 0 {
				t.Logf("%-18s %.4f", c.name, ratio)
			}
		}
	}
}

// roundTrips forces l on the coders, which must be lossless whatever was sniffed.
func roundTrips(t testing.TB, l layout, block, base []byte) {
	s := scratchPool.Get().(*scratch)
	defer scratchPool.Put(s)
	s.layouts = slices.Repeat([]layout{l}, (len(block)+segmentSize-1)/segmentSize)
	wantDecodes(t, block, Planes, s.encodePlanes(nil, block), nil)
	if out := s.encodeDelta(nil, block, base); len(out) <= len(block) || len(block) <= segmentSize {
		wantDecodes(t, block, Delta, out, base)
	}
	if out, e, ok := Encode(nil, block); ok {
		wantDecodes(t, block, e, out, nil)
	}
	if out, e, ok := EncodeDelta(nil, block, base); ok {
		wantDecodes(t, block, e, out, base)
	}
}

var layouts = []layout{{1, 0}, {2, 0}, {2, 1}, {4, 0}, {4, 1}, {4, 2}, {4, 3}}

func TestRandomBlocksComeBack(t *testing.T) {
	all := append(samples(t), sample{block: noise(blockSize)})
	var workers sync.WaitGroup
	for worker := range uint64(3) {
		workers.Go(func() {
			t.Run(fmt.Sprint(worker), func(t *testing.T) {
				rng := rand.New(rand.NewPCG(worker, 0))
				for range 80 {
					source := all[rng.IntN(len(all))].block
					n := min(rng.IntN(9)/8*segmentSize+rng.IntN(1<<rng.IntN(14)), len(source))
					base := source[rng.IntN(len(source)-n+1):][:n]
					block := bytes.Clone(base)
					for range min(rng.IntN(1<<rng.IntN(20)), 2*n) {
						block[rng.IntN(n)] += byte(rng.IntN(1 << rng.IntN(9)))
					}
					roundTrips(t, layouts[rng.IntN(len(layouts))], block, base)
				}
			})
		})
	}
	workers.Wait()
}

func FuzzRoundTrip(f *testing.F) {
	f.Add(floats(2, toF16)[:600], []byte{0, 0, 1}, uint8(1))
	f.Fuzz(func(t *testing.T, base, change []byte, l uint8) {
		block := bytes.Clone(base)
		for i := range min(len(block), len(change)) {
			block[i] += change[i]
		}
		roundTrips(t, layouts[int(l)%len(layouts)], block, base)
	})
}

func BenchmarkCoding(b *testing.B) {
	base := weights(b, synth.Spec{})
	for _, c := range []struct {
		name        string
		block, base []byte
	}{
		{"BF16", base, nil},
		{"F32", floats(4, math.Float32bits), nil},
		{"text", vocabulary(), nil},
		{"noise", noise(blockSize), nil},
		{"nudged", weights(b, synth.Spec{Nudged: 0.01}), base},
		{"fine-tuned", weights(b, synth.Spec{FineTune: 0.01}), base},
	} {
		out, dst := make([]byte, 0, blockSize), make([]byte, blockSize)
		var e Encoding
		encode := func() {
			if c.base == nil {
				out, e, _ = Encode(out[:0], c.block)
			} else {
				out, e, _ = EncodeDelta(out[:0], c.block, c.base)
			}
		}
		b.Run(c.name+"/encode", func(b *testing.B) {
			for b.SetBytes(blockSize); b.Loop(); {
				encode()
			}
		})
		encode()
		if e == 0 {
			continue
		}
		b.Run(c.name+"/decode", func(b *testing.B) {
			for b.SetBytes(blockSize); b.Loop(); {
				if err := Decode(dst, e, out, c.base); err != nil {
					b.Fatal(err)
				}
			}
		})
	}
}
