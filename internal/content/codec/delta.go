package codec

import (
	"bytes"
	"encoding/binary"
	"math/bits"
	"unsafe"
)

// A delta segment holds, for each word or for each changed word, its arithmetic
// difference from the base. Floats of one sign sort in the same order as their bits, so
// a small change is a small difference even where it carries into the exponent. With XOR
// it would not be.
const (
	deltaSame   = 0      // as a segment's first byte: it equals the base
	deltaSparse = 1 << 5 // in a segment's first byte: gaps say which words changed

	longGap = 255 // in the gaps: 255 unchanged words, and the gap continues in the next byte
	escape  = 255 // in the one-byte differences: take the next full-width one instead
)

type word interface{ uint8 | uint16 | uint32 }

func sizeOf[W word]() int { return int(unsafe.Sizeof(W(0))) }

func load[W word](b []byte, i int) W {
	switch unsafe.Sizeof(W(0)) {
	case 1:
		return W(b[i])
	case 2:
		return W(le.Uint16(b[2*i : 2*i+2]))
	}
	return W(le.Uint32(b[4*i : 4*i+4]))
}

func store[W word](b []byte, i int, w W) {
	switch unsafe.Sizeof(w) {
	case 1:
		b[i] = byte(w)
	case 2:
		le.PutUint16(b[2*i:2*i+2], uint16(w))
	default:
		le.PutUint32(b[4*i:4*i+4], uint32(w))
	}
}

// zigzag maps 0, -1, 1, -2… to 0, 1, 2, 3….
func zigzag[W word](d W) W { return d<<1 ^ -(d >> (8*unsafe.Sizeof(d) - 1)) }

func unzigzag[W word](z W) W { return z>>1 ^ -(z & 1) }

func (s *scratch) encodeDelta(dst, block, base []byte) []byte {
	limit := len(dst) + len(block)
	for i, l := range s.layouts {
		seg := segment(block, i*segmentSize)
		old := segment(base, i*segmentSize)
		switch {
		case len(dst) > limit:
			return dst
		case bytes.Equal(seg, old):
			dst = append(dst, deltaSame)
		case l.width == 1:
			dst = appendDelta[uint8](s, dst, l, seg, old)
		case l.width == 2:
			dst = appendDelta[uint16](s, dst, l, seg, old)
		default:
			dst = appendDelta[uint32](s, dst, l, seg, old)
		}
	}
	return dst
}

func appendDelta[W word](s *scratch, dst []byte, l layout, seg, old []byte) []byte {
	lead, body, rest := l.cut(seg, l.width)
	_, old, _ = l.cut(old, l.width)
	head := l.byte()
	sparse := mostlySame[W](body, old)
	if sparse {
		head |= deltaSparse
	}
	dst = append(dst, head)
	dst = append(dst, lead...)
	dst = append(dst, rest...)

	var small, wide int
	if sparse {
		var gaps int
		gaps, small, wide = diffSparse[W](s, body, old)
		dst = s.appendStream(binary.AppendUvarint(dst, uint64(gaps)), s.gaps[:gaps])
	} else {
		small, wide = diffDense[W](s, body, old)
	}
	dst = s.appendStream(dst, s.small[:small])
	for p := range l.width {
		for i := range wide {
			s.planes[i] = s.wide[i*l.width+p]
		}
		dst = s.appendStream(dst, s.planes[:wide])
	}
	return dst
}

// mostlySame samples whether over half of the words are unchanged. That is when
// gaps are smaller, since no Huffman code gives a zero less than one bit.
func mostlySame[W word](body, old []byte) bool {
	n := len(body) / sizeOf[W]()
	balance := 0
	for i := 0; i < n; i += n/512 | 1 {
		if load[W](body, i) == load[W](old, i) {
			balance++
		} else {
			balance--
		}
	}
	return balance > 0
}

// diffDense puts every word's difference in s.small, and those too large for a byte in
// s.wide. It returns how many each has.
func diffDense[W word](s *scratch, body, old []byte) (small, wide int) {
	out := s.small[:len(body)/sizeOf[W]()]
	for i := range out {
		z := zigzag(load[W](body, i) - load[W](old, i))
		out[i] = byte(min(z, escape))
		if z >= escape {
			store(s.wide[:], wide, z)
			wide++
		}
	}
	return len(out), wide
}

// diffSparse is diffDense for the changed words alone. s.gaps gets the number of
// unchanged words before each.
func diffSparse[W word](s *scratch, body, old []byte) (gaps, small, wide int) {
	size := sizeOf[W]()
	next := 0
	for at := 0; at < len(body); {
		if at+8 <= len(body) {
			changed := le.Uint64(body[at:]) ^ le.Uint64(old[at:])
			if changed == 0 {
				at += 8
				continue
			}
			at += bits.TrailingZeros64(changed) / 8 &^ (size - 1)
		}
		i := at / size
		at += size
		z := zigzag(load[W](body, i) - load[W](old, i))
		if z == 0 {
			continue
		}
		for ; i-next >= longGap; next += longGap {
			s.gaps[gaps] = longGap
			gaps++
		}
		s.gaps[gaps] = byte(i - next)
		s.small[small] = byte(min(z, escape))
		gaps++
		small++
		next = i + 1
		if z >= escape {
			store(s.wide[:], wide, z)
			wide++
		}
	}
	return gaps, small, wide
}

func (s *scratch) decodeDelta(seg, old []byte, r *reader) {
	head := r.byte()
	copy(seg, old)
	if head == deltaSame {
		return
	}
	l, ok := parseLayout(head)
	if !ok || head&^deltaSparse != l.byte() {
		r.fail()
		return
	}
	lead, body, rest := l.cut(seg, l.width)
	copy(lead, r.bytes(len(lead)))
	copy(rest, r.bytes(len(rest)))

	var gaps []byte
	count := len(body) / l.width
	if head&deltaSparse != 0 {
		gaps = r.stream(s.gaps[:r.number(count)])
		count = len(gaps) - bytes.Count(gaps, []byte{longGap})
	}
	small := r.stream(s.small[:count])
	wide := bytes.Count(small, []byte{escape})
	planes := s.readPlanes(r, l.width, wide)
	for p, plane := range planes[:l.width] {
		for i, b := range plane {
			s.wide[i*l.width+p] = b
		}
	}
	switch l.width {
	case 1:
		ok = patch[uint8](body, gaps, small, s.wide[:])
	case 2:
		ok = patch[uint16](body, gaps, small, s.wide[:])
	case 4:
		ok = patch[uint32](body, gaps, small, s.wide[:])
	}
	if !ok {
		r.fail()
	}
}

// patch adds the differences to body's words: to each in turn if there are no
// gaps. It reports whether the gaps stay inside body.
func patch[W word](body, gaps, small, wide []byte) bool {
	words := len(body) / sizeOf[W]()
	i := 0
	gap := 0
	escapes := 0
	for _, b := range small {
		if len(gaps) > 0 {
			for more := true; more; gap++ {
				i += int(gaps[gap])
				more = gaps[gap] == longGap
			}
			if i >= words {
				return false
			}
		}
		z := W(b)
		if b == escape {
			z = load[W](wide, escapes)
			escapes++
		}
		store(body, i, load[W](body, i)+unzigzag(z))
		i++
	}
	return gap == len(gaps)
}
