package codec

import "encoding/binary"

var le = binary.LittleEndian

// Words are split into planes eight at a time. Within a group, the bytes of a plane are
// in whatever order masks and shifts give most cheaply.
const groupWords = 8

const (
	lowBytes  = 0x00ff00ff00ff00ff
	lowHalves = 0x0000ffff0000ffff
	lowBits   = 0x0001000100010001
)

// rotate moves the top bit of four 16-bit words to the bottom. That takes a
// float's sign, which is noise, out of the byte that holds its exponent.
func rotate(x uint64) uint64 { return x<<1&^lowBits | x>>15&lowBits }

func unrotate(x uint64) uint64 { return x&^lowBits>>1 | x&lowBits<<15 }

// swapBytes moves the low bytes of a's and b's 16-bit words to x, and their high bytes
// to y. It is its own inverse, as is swapHalves.
func swapBytes(a, b uint64) (x, y uint64) {
	t := (a>>8 ^ b) & lowBytes
	return a ^ t<<8, b ^ t
}

func swapHalves(a, b uint64) (x, y uint64) {
	t := (a>>16 ^ b) & lowHalves
	return a ^ t<<16, b ^ t
}

func (s *scratch) encodePlanes(dst, block []byte) []byte {
	for i, l := range s.layouts {
		lead, body, rest := l.cut(segment(block, i*segmentSize), groupWords*l.width)
		planes := s.planes[:]
		n := len(body) / l.width
		switch l.width {
		case 1:
			planes = body
		case 2:
			split2(planes[:n], planes[n:2*n], body)
		case 4:
			split4(planes[:n], planes[n:2*n], planes[2*n:3*n], planes[3*n:4*n], body)
		}
		dst = append(dst, l.byte())
		dst = append(dst, lead...)
		dst = append(dst, rest...)
		for p := range l.width {
			dst = s.appendStream(dst, planes[p*n:][:n])
		}
	}
	return dst
}

func (s *scratch) decodePlanes(seg []byte, r *reader) {
	head := r.byte()
	l, ok := parseLayout(head)
	if !ok || head != l.byte() {
		r.fail()
		return
	}
	lead, body, rest := l.cut(seg, groupWords*l.width)
	copy(lead, r.bytes(len(lead)))
	copy(rest, r.bytes(len(rest)))
	p := s.readPlanes(r, l.width, len(body)/l.width)
	switch l.width {
	case 1:
		copy(body, p[0])
	case 2:
		join2(body, p[0], p[1])
	case 4:
		join4(body, p[0], p[1], p[2], p[3])
	}
}

// readPlanes reads width streams of n bytes.
func (s *scratch) readPlanes(r *reader, width, n int) (planes [4][]byte) {
	for p := range width {
		planes[p] = r.stream(s.planes[p*n:][:n])
	}
	return planes
}

func split2(p0, p1, body []byte) {
	for i := 0; i+8 <= len(p0); i += 8 {
		in := body[2*i : 2*i+16 : 2*i+16]
		x, y := swapBytes(rotate(le.Uint64(in)), rotate(le.Uint64(in[8:])))
		le.PutUint64(p0[i:i+8:i+8], x)
		le.PutUint64(p1[i:i+8:i+8], y)
	}
}

func join2(body, p0, p1 []byte) {
	for i := 0; i+8 <= len(p0); i += 8 {
		out := body[2*i : 2*i+16 : 2*i+16]
		a, b := swapBytes(le.Uint64(p0[i:i+8:i+8]), le.Uint64(p1[i:i+8:i+8]))
		le.PutUint64(out, unrotate(a))
		le.PutUint64(out[8:], unrotate(b))
	}
}

// split4 rotates only the upper half of each word, so that an F32 made from a
// BF16 has two planes of zeros.
func split4(p0, p1, p2, p3, body []byte) {
	for i := 0; i+8 <= len(p0); i += 8 {
		in := body[4*i : 4*i+32 : 4*i+32]
		lowA, highA := swapHalves(le.Uint64(in), le.Uint64(in[8:]))
		lowB, highB := swapHalves(le.Uint64(in[16:]), le.Uint64(in[24:]))
		w, x := swapBytes(lowA, lowB)
		y, z := swapBytes(rotate(highA), rotate(highB))
		le.PutUint64(p0[i:i+8:i+8], w)
		le.PutUint64(p1[i:i+8:i+8], x)
		le.PutUint64(p2[i:i+8:i+8], y)
		le.PutUint64(p3[i:i+8:i+8], z)
	}
}

func join4(body, p0, p1, p2, p3 []byte) {
	for i := 0; i+8 <= len(p0); i += 8 {
		out := body[4*i : 4*i+32 : 4*i+32]
		lowA, lowB := swapBytes(le.Uint64(p0[i:i+8:i+8]), le.Uint64(p1[i:i+8:i+8]))
		highA, highB := swapBytes(le.Uint64(p2[i:i+8:i+8]), le.Uint64(p3[i:i+8:i+8]))
		a, b := swapHalves(lowA, unrotate(highA))
		c, d := swapHalves(lowB, unrotate(highB))
		le.PutUint64(out, a)
		le.PutUint64(out[8:], b)
		le.PutUint64(out[16:], c)
		le.PutUint64(out[24:], d)
	}
}
