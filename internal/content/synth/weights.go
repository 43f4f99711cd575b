package synth

import (
	"encoding/binary"
	"hash/fnv"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
)

const sigma = 0.02

// quantiles turns 16 random bits into a normal weight with one look-up.
var quantiles = sync.OnceValue(func() *[1 << 16]uint16 {
	var table [1 << 16]uint16
	for i := range table {
		p := (float64(i) + 0.5) / float64(len(table))
		table[i] = toBF16(float32(sigma * math.Sqrt2 * math.Erfinv(2*p-1)))
	}
	return &table
})

// toBF16 rounds to the nearest value, and ties to even.
func toBF16(f float32) uint16 {
	bits := math.Float32bits(f)
	return uint16((bits + 0x7fff + bits>>16&1) >> 16)
}

func fromBF16(w uint16) float32 { return math.Float32frombits(uint32(w) << 16) }

// weights generates one tensor. Each kind of change has a generator of its own,
// so that it leaves the others' sequences alone.
type weights struct {
	base, noise, nudges rand.PCG

	fineTune float32
	nudged   float64
	gap      int64 // weights to pass before the next nudge
}

func newWeights(s Spec, name string) *weights {
	seed := func(purpose string) rand.PCG {
		h := fnv.New64a()
		_, _ = h.Write([]byte(purpose + name)) // a hash never fails
		return *rand.NewPCG(s.Seed, h.Sum64())
	}
	w := &weights{
		base: seed("base "), noise: seed("noise "), nudges: seed("nudges "),
		fineTune: float32(s.FineTune), nudged: s.Nudged,
	}
	if slices.ContainsFunc(s.Retrained, func(l int) bool { return strings.HasPrefix(name, LayerPrefix(l)) }) {
		w.base = seed("retrained ")
	}
	if w.nudged > 0 {
		w.gap = w.nextGap()
	}
	return w
}

// fill writes the next weights to buf, whose length is a multiple of 8.
func (w *weights) fill(buf []byte) {
	le := binary.LittleEndian
	table := quantiles()
	for b := buf; len(b) >= 8; b = b[8:] {
		r := w.base.Uint64()
		le.PutUint64(b, uint64(table[uint16(r)])|uint64(table[uint16(r>>16)])<<16|
			uint64(table[uint16(r>>32)])<<32|uint64(table[r>>48])<<48)
	}
	if w.fineTune > 0 {
		var r uint64
		for i := 0; i < len(buf); i, r = i+2, r>>16 {
			if i%8 == 0 {
				r = w.noise.Uint64()
			}
			// The conversion forbids a fused multiply-add, which rounds differently.
			noise := float32(w.fineTune * fromBF16(table[uint16(r)]))
			le.PutUint16(buf[i:], toBF16(fromBF16(le.Uint16(buf[i:]))+noise))
		}
	}
	if w.nudged > 0 {
		count := int64(len(buf) / 2)
		for ; w.gap < count; w.gap += 1 + w.nextGap() {
			at := buf[2*w.gap:]
			le.PutUint16(at, le.Uint16(at)+uint16(w.nudges.Uint64()&2)-1)
		}
		w.gap -= count
	}
}

// nextGap draws from the geometric distribution.
func (w *weights) nextGap() int64 {
	u := (float64(w.nudges.Uint64()>>11) + 0.5) / (1 << 53)
	return int64(min(math.Log(u)/math.Log1p(-w.nudged), 1<<60))
}
