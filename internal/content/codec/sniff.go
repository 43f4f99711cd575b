package codec

import (
	"math"
	"math/bits"
)

// layout says how a segment is read as little-endian words.
type layout struct {
	width int // 1, 2 or 4 bytes
	lead  int // bytes before the first word; fewer than width
}

func (l layout) byte() byte { return byte(l.width | l.lead<<3) }

// parseLayout reads the low five bits of b.
func parseLayout(b byte) (layout, bool) {
	l := layout{width: int(b & 7), lead: int(b >> 3 & 3)}
	return l, (l.width == 1 || l.width == 2 || l.width == 4) && l.lead < l.width
}

// cut divides a segment into the lead, a whole number of units, and the rest.
func (l layout) cut(seg []byte, unit int) (lead, body, rest []byte) {
	start := min(l.lead, len(seg))
	end := len(seg) - (len(seg)-start)%unit
	return seg[:start], seg[start:end], seg[end:]
}

// estimate is what samples of a block suggest about encoding it.
type estimate struct {
	planeBytes int // about what Planes would make of it
	tryZstd    bool
}

// sampleBlock samples each segment of a block, and leaves its layout in s.layouts.
func (s *scratch) sampleBlock(block []byte) (found estimate) {
	s.layouts = s.layouts[:0]
	for start := 0; start < len(block); start += segmentSize {
		seg := segment(block, start)
		l, bitsPerByte := s.sniffer.sniff(seg)
		s.layouts = append(s.layouts, l)
		found.planeBytes += int(bitsPerByte * float32(len(seg)) / 8)
		// Bytes this skewed that are not numbers are probably text.
		found.tryZstd = found.tryZstd || l.width == 1 && bitsPerByte < 6.2 && len(seg) >= minBlockSize
	}
	found.tryZstd = found.tryZstd || s.sniffer.repeats(block)
	return found
}

// A sample is this many runs, spread over a segment.
const (
	sampleRuns = 16
	runSize    = 128
	sampleSize = sampleRuns * runSize
)

type histogram [256]uint16

// nLogN[n] is n log2 n.
var nLogN = func() (t [sampleSize + 1]float32) {
	for n := 2; n < len(t); n++ {
		t[n] = float32(float64(n) * math.Log2(float64(n)))
	}
	return t
}()

// entropy estimates the bits that a byte costs under one table for all of hs,
// which have counted at most sampleSize bytes.
func entropy(hs ...*histogram) float32 {
	merged := *hs[0]
	for _, h := range hs[1:] {
		for i, n := range h {
			merged[i] += n
		}
	}
	var total, symbols int
	var sum float32
	for _, n := range &merged {
		total += int(n)
		symbols += int(min(n, 1))
		sum += nLogN[n]
	}
	if total == 0 {
		return 8
	}
	// A small sample looks more orderly than its source; Miller and Madow's term
	// makes up for most of that.
	return min((nLogN[total]-sum+float32(symbols-1)/(2*math.Ln2))/float32(total), 8)
}

// looksRandom reports whether a sample shows that coding would not pay.
func looksRandom(stream []byte) bool {
	if len(stream) < 2*sampleSize {
		return false
	}
	var h histogram
	for run := range sampleRuns {
		for _, b := range stream[run*(len(stream)/sampleRuns):][:runSize] {
			h[b]++
		}
	}
	return entropy(&h) > 7.85
}

type sniffer struct {
	// By position modulo 4: the byte itself, and the high and low planes of a
	// word that ends with it.
	plain, high, low [4]histogram
	seen             [1 << 14]uint32
}

// sniff picks the layout under which a sample of seg is cheapest, and returns the
// bits that each byte then costs.
func (s *sniffer) sniff(seg []byte) (layout, float32) {
	s.plain = [4]histogram{}
	s.high = [4]histogram{}
	s.low = [4]histogram{}
	step := max(len(seg)/sampleRuns&^3, runSize)
	for run := 0; run < sampleRuns && run*step < len(seg); run++ {
		sample := seg[run*step : min(run*step+runSize+1, len(seg))]
		for i := 1; i < len(sample); i++ {
			word := bits.RotateLeft16(uint16(sample[i])<<8|uint16(sample[i-1]), 1)
			s.plain[i&3][sample[i]]++
			s.high[i&3][word>>8]++
			s.low[i&3][word&0xff]++
		}
	}
	// A wider layout has more tables and fewer samples for each, so it must win
	// by a margin.
	const margin = 0.12
	best := layout{width: 1}
	cost := entropy(&s.plain[0], &s.plain[1], &s.plain[2], &s.plain[3])
	toBeat := cost - margin
	for lead := range 2 {
		a, b := lead+1, (lead+3)&3
		if c := (entropy(&s.high[a], &s.high[b]) + entropy(&s.low[a], &s.low[b])) / 2; c < toBeat {
			best = layout{2, lead}
			cost = c
			toBeat = c
		}
	}
	toBeat = cost - margin
	if len(seg) < sampleSize {
		toBeat -= 2 * margin
	}
	var plain [4]float32
	for i := range plain {
		plain[i] = entropy(&s.plain[i])
	}
	for lead := range 4 {
		top := (lead + 3) & 3
		if c := (entropy(&s.high[top]) + entropy(&s.low[top]) + plain[lead] + plain[(lead+1)&3]) / 4; c < toBeat {
			best = layout{4, lead}
			cost = c
			toBeat = c
		}
	}
	return best, cost
}

// repeats reports whether about a tenth of block, or more, occurs earlier in it. It
// records a hash of 16 bytes at every multiple of stride, and looks one up at every
// multiple of stride-1. Whatever a repeat's distance, a lookup then lands on a recorded
// position once in every stride*(stride-1) bytes of it.
func (s *sniffer) repeats(block []byte) bool {
	const window = 16
	stride := 1 << max((bits.Len(uint(len(block)))-7)/2, 1)
	seen := s.seen[:min(1<<bits.Len(uint(len(block)/stride)), len(s.seen))]
	clear(seen)
	hash := func(at int) (slot int, mark uint32) {
		h := (le.Uint64(block[at:])*0x9e3779b97f4a7c15 ^ le.Uint64(block[at+8:])) * 0xc2b2ae3d27d4eb4f
		return int(h>>48) & (len(seen) - 1), uint32(h>>16) | 1
	}
	need := max(len(block)/stride/stride/16, 1)
	for noted, at := 0, stride-1; at+window <= len(block); at += stride - 1 {
		for ; noted < at; noted += stride {
			slot, mark := hash(noted)
			seen[slot] = mark
		}
		if slot, mark := hash(at); seen[slot] == mark {
			need--
			if need == 0 {
				return true
			}
		}
	}
	return false
}
