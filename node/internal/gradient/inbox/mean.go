package inbox

import (
	"encoding/binary"
	"fmt"
	"hash"
	"hash/fnv"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/model"
)

type float struct {
	width int
	read  func([]byte) float64
}

var floats = map[string]float{
	"F64": {8, func(b []byte) float64 { return math.Float64frombits(binary.LittleEndian.Uint64(b)) }},
	"F32": {4, func(b []byte) float64 { return float64(math.Float32frombits(binary.LittleEndian.Uint32(b))) }},
	"BF16": {2, func(b []byte) float64 {
		return float64(math.Float32frombits(uint32(binary.LittleEndian.Uint16(b)) << 16))
	}},
	"F16": {2, func(b []byte) float64 { return half(binary.LittleEndian.Uint16(b)) }},
}

func half(bits uint16) float64 {
	sign, exponent, fraction := 1-2*float64(bits>>15), int(bits>>10&31), float64(bits&1023)
	switch {
	case exponent == 0:
		return sign * math.Ldexp(fraction, -24)
	case exponent < 31:
		return sign * math.Ldexp(1024+fraction, exponent-25)
	case fraction == 0:
		return math.Inf(int(sign))
	}
	return math.NaN()
}

// BySender splits a List into each sender's part of each round.
func BySender(entries []*Entry) (parts [][]*Entry) {
	for i, e := range entries {
		if i == 0 || e.Round != entries[i-1].Round || e.Sender != entries[i-1].Sender {
			parts = append(parts, nil)
		}
		parts[len(parts)-1] = append(parts[len(parts)-1], e)
	}
	return parts
}

// Whole reports whether a part has all the tensors that its sender has for the round.
func Whole(part []*Entry) bool { return len(part) >= part[0].Count }

// Plan checks that the senders' parts have the same tensors, and returns those of
// their mean: F64 where any sender's is, and otherwise F32.
func Plan(parts [][]*Entry) ([]model.Tensor, error) {
	first := parts[0]
	for _, part := range parts[1:] {
		for _, pair := range [][2][]*Entry{{first, part}, {part, first}} {
			for _, e := range pair[0] {
				i, found := slices.BinarySearchFunc(pair[1], e.Name, func(other *Entry, name string) int { return strings.Compare(other.Name, name) })
				if !found {
					return nil, fmt.Errorf("%s sent tensor %q, and %s did not", e.Sender, e.Name, pair[1][0].Sender)
				}
				if other := pair[1][i]; !slices.Equal(other.Shape, e.Shape) {
					return nil, fmt.Errorf("tensor %q has the shape %v from %s, and %v from %s", e.Name, e.Shape, e.Sender, other.Shape, other.Sender)
				}
			}
		}
	}
	tensors := make([]model.Tensor, len(first))
	for i, e := range first {
		t := model.Tensor{Name: e.Name, DType: "F32", Shape: e.Shape}
		if slices.ContainsFunc(parts, func(part []*Entry) bool { return part[i].DType == "F64" }) {
			t.DType = "F64"
		}
		t.Size = e.Size / int64(floats[e.DType].width) * int64(floats[t.DType].width)
		tensors[i] = t
	}
	return tensors, nil
}

// stride is how many elements are averaged at a time.
const stride = 1 << 16

// Mean computes tensor i of a Plan, weighted by batch size, and passes it to write
// a piece at a time. It works in float64, and rounds once.
func (b *Inbox) Mean(parts [][]*Entry, i int, t model.Tensor, write func([]byte) error) error {
	sources := make([]*source, len(parts))
	var weights float64
	for k, part := range parts {
		e := part[i]
		f, err := os.Open(filepath.Join(b.dir, e.file()))
		if err != nil {
			return err
		}
		defer f.Close()
		sources[k] = &source{e, io.NewSectionReader(f, e.offset, e.Size), fnv.New64a()}
		weights += float64(e.BatchSize)
	}
	width := int64(floats[t.DType].width)
	elements := t.Size / width
	sums, scratch := make([]float64, min(elements, stride)), make([]byte, 8*min(elements, stride))
	for done := int64(0); done < elements; done += stride {
		sums = sums[:min(elements-done, stride)]
		clear(sums)
		for _, s := range sources {
			if err := s.addTo(sums, scratch, done); err != nil {
				return err
			}
		}
		out := scratch[:0]
		for _, sum := range sums {
			if mean := sum / weights; math.IsInf(mean, 0) || math.IsNaN(mean) {
				return fmt.Errorf("the mean of tensor %q overflows", t.Name)
			} else if width == 8 {
				out = binary.LittleEndian.AppendUint64(out, math.Float64bits(mean))
			} else {
				out = binary.LittleEndian.AppendUint32(out, math.Float32bits(float32(mean)))
			}
		}
		if err := write(out); err != nil {
			return err
		}
	}
	for _, s := range sources {
		if s.sum.Sum64() != s.Checksum {
			return fmt.Errorf("tensor %q from %s has been damaged on disk", s.Name, s.Sender)
		}
	}
	return nil
}

type source struct {
	*Entry
	r   io.Reader
	sum hash.Hash64
}

// addTo adds the source's next elements, from number first, to sums.
func (s *source) addTo(sums []float64, scratch []byte, first int64) error {
	kind, weight := floats[s.DType], float64(s.BatchSize)
	raw := scratch[:len(sums)*kind.width]
	if _, err := io.ReadFull(s.r, raw); err != nil {
		return fmt.Errorf("read tensor %q from %s: %w", s.Name, s.Sender, err)
	}
	s.sum.Write(raw)
	for i := range sums {
		v := kind.read(raw[i*kind.width:])
		if math.IsNaN(v) || math.IsInf(v, 0) {
			return fmt.Errorf("tensor %q from %s has %v at element %d", s.Name, s.Sender, v, first+int64(i))
		}
		sums[i] += float64(v * weight) // the conversion forbids a fused multiply-add, which rounds differently
	}
	return nil
}
