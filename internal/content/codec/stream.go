package codec

import (
	"encoding/binary"
	"errors"

	"github.com/klauspost/compress/huff0"
)

// A stream is a run of bytes whose number the decoder knows. Unless it is empty,
// it starts with one of these.
const (
	streamRaw     = 0
	streamRun     = 1
	streamHuffman = 2

	minHuffman = 32 // bytes in a Huffman-coded stream
)

func (s *scratch) appendStream(dst, stream []byte) []byte {
	if len(stream) == 0 {
		return dst
	}
	if len(stream) >= minHuffman && !looksRandom(stream) {
		coded, _, err := huff0.Compress4X(stream, &s.enc)
		if err == nil {
			dst = binary.AppendUvarint(append(dst, streamHuffman), uint64(len(coded)))
			return append(dst, coded...)
		}
		if errors.Is(err, huff0.ErrUseRLE) {
			return append(dst, streamRun, stream[0])
		}
	}
	return append(append(dst, streamRaw), stream...)
}

// reader consumes encoded data. After a failure it yields zeros and nils.
type reader struct {
	rest   []byte
	huff   *huff0.Scratch
	failed bool
}

func (r *reader) fail() {
	r.rest = nil
	r.failed = true
}

func (r *reader) bytes(n int) []byte {
	if n > len(r.rest) {
		r.fail()
		return nil
	}
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) byte() byte {
	if b := r.bytes(1); b != nil {
		return b[0]
	}
	return 0
}

func (r *reader) number(limit int) int {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || v > uint64(limit) {
		r.fail()
		return 0
	}
	r.rest = r.rest[n:]
	return int(v)
}

// stream returns len(buf) bytes: in buf, or in the data if they are raw.
func (r *reader) stream(buf []byte) []byte {
	if len(buf) == 0 {
		return buf
	}
	switch mode := r.byte(); {
	case mode == streamRaw:
		if raw := r.bytes(len(buf)); raw != nil {
			return raw
		}
	case mode == streamRun:
		buf[0] = r.byte()
		for n := 1; n < len(buf); n *= 2 {
			copy(buf[n:], buf[:n])
		}
	case mode == streamHuffman && len(buf) >= minHuffman:
		_, coded, err := huff0.ReadTable(r.bytes(r.number(len(r.rest))), r.huff)
		if err == nil {
			_, err = r.huff.Decoder().Decompress4X(buf[:0:len(buf)], coded)
		}
		if err != nil {
			r.fail()
		}
	default:
		r.fail()
	}
	return buf
}
