// Package codec holds the lossless encodings in which a block may cross the
// wire. A receiver decodes and then hashes, so no encoding carries a checksum.
//
// What Decode accepts is frozen, and specified in docs/reference/encodings.md. What the
// encoders choose may change. Everything here is safe for concurrent use.
package codec

import (
	"errors"
	"fmt"
	"sync"

	"github.com/klauspost/compress/huff0"
)

// Encoding names a wire format. Zero is no encoding: the block itself.
type Encoding uint8

// The encodings.
const (
	Zstd   Encoding = 1 // one Zstandard frame
	Planes Encoding = 2 // numbers split into byte planes, each entropy-coded
	Delta  Encoding = 3 // differences from a base block, sparse or dense
)

// NeedsBase reports whether Decode needs the block that EncodeDelta was given.
func (e Encoding) NeedsBase() bool { return e == Delta }

func (e Encoding) String() string {
	if e > Delta {
		return fmt.Sprintf("encoding %d", uint8(e))
	}
	return [...]string{"plain", "zstd", "planes", "delta"}[e]
}

const (
	// Planes and Delta cut a block into segments, each with its own layout and tables,
	// so a block may span tensors of different types. A segment and its planes fit in a
	// core's cache. At this size, the four streams that huff0 decodes side by side also
	// fall into different cache sets.
	segmentSize = 120 << 10
	// Smaller blocks are not worth a try.
	minBlockSize = 128
)

// scratch is one call's working memory.
type scratch struct {
	planes      [segmentSize]byte
	gaps, small [segmentSize]byte
	wide        [segmentSize]byte
	sniffer     sniffer
	layouts     []layout
	enc, dec    huff0.Scratch
	other       []byte // a second encoding, to compare with
}

var scratchPool = sync.Pool{New: func() any {
	return &scratch{enc: huff0.Scratch{Reuse: huff0.ReusePolicyNone, WantLogLess: 6}}
}}

// maxUsefulSize is the largest encoding of n bytes that is worth the time to decode it.
func maxUsefulSize(n int) int { return n - n/32 - 16 }

// Encode appends an encoding of block to dst, if it finds one that is usefully
// smaller. It judges by the content, so block may start anywhere in a tensor.
func Encode(dst, block []byte) (out []byte, e Encoding, ok bool) {
	if len(block) < minBlockSize {
		return dst, 0, false
	}
	s := scratchPool.Get().(*scratch)
	defer scratchPool.Put(s)
	return s.encode(dst, block, s.sampleBlock(block))
}

// encode tries the encodings that the samples suggest, and keeps the smallest.
func (s *scratch) encode(dst, block []byte, found estimate) (out []byte, e Encoding, ok bool) {
	out = dst
	best := maxUsefulSize(len(block)) + 1
	if found.planeBytes < best {
		planes := s.encodePlanes(dst, block)
		if len(planes)-len(dst) < best {
			out = planes
			e = Planes
			best = len(planes) - len(dst)
		}
	}
	if found.tryZstd {
		s.other = encodeZstd(s.other[:0], block)
		if len(s.other) < best {
			out = append(out[:len(dst)], s.other...)
			e = Zstd
		}
	}
	return out, e, e != 0
}

// EncodeDelta appends block's difference from base to dst, if that is usefully
// smaller than the block and smaller than what Encode gives. The two must be of
// one length.
func EncodeDelta(dst, block, base []byte) (out []byte, e Encoding, ok bool) {
	if len(block) < minBlockSize || len(block) != len(base) {
		return dst, 0, false
	}
	s := scratchPool.Get().(*scratch)
	defer scratchPool.Put(s)
	found := s.sampleBlock(block)
	out = s.encodeDelta(dst, block, base)
	size := len(out) - len(dst)
	if size > maxUsefulSize(len(block)) {
		return dst, 0, false
	}
	if found.tryZstd || size > found.planeBytes*3/4 { // too close to call from a sample
		buf := compareBuffers.Get().(*[]byte)
		defer compareBuffers.Put(buf)
		*buf, _, ok = s.encode((*buf)[:0], block, found)
		if ok && len(*buf) <= size {
			return dst, 0, false
		}
	}
	return out, Delta, true
}

// compareBuffers holds the buffers in which EncodeDelta tries the other encodings.
var compareBuffers = sync.Pool{New: func() any { return new([]byte) }}

var errMalformed = errors.New("the data is malformed or of another length")

// Decode fills all of dst from data, or fails and leaves any bytes in it. base is
// used only if e needs one. dst overlaps neither. Decode's memory does not depend
// on what data claims.
func Decode(dst []byte, e Encoding, data, base []byte) error {
	var err error
	switch {
	case e == Zstd:
		err = decodeZstd(dst, data)
	case e == Delta && len(base) != len(dst):
		err = fmt.Errorf("the base has %d bytes", len(base))
	case e == Planes, e == Delta:
		err = decodeSegments(dst, e, data, base)
	default:
		err = errors.New("no such encoding")
	}
	if err != nil {
		return fmt.Errorf("decode %d bytes from %v: %w", len(dst), e, err)
	}
	return nil
}

func decodeSegments(dst []byte, e Encoding, data, base []byte) error {
	s := scratchPool.Get().(*scratch)
	defer scratchPool.Put(s)
	r := reader{rest: data, huff: &s.dec}
	for start := 0; start < len(dst) && !r.failed; start += segmentSize {
		if e == Planes {
			s.decodePlanes(segment(dst, start), &r)
		} else {
			s.decodeDelta(segment(dst, start), segment(base, start), &r)
		}
	}
	if r.failed || len(r.rest) > 0 {
		return errMalformed
	}
	return nil
}

func segment(block []byte, start int) []byte {
	return block[start:min(start+segmentSize, len(block))]
}
