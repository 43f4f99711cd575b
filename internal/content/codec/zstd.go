package codec

import (
	"sync"

	"github.com/klauspost/compress/zstd"
)

const (
	// The encoder looks back over a whole block of the usual size.
	zstdWindow = 1 << 20
	// The decoder allows a window above the largest block.
	zstdMaxWindow = 4 << 20
)

// Coders are pooled, not shared, so that an idle process holds none.
var (
	zstdEncoders = sync.Pool{New: func() any {
		return must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1),
			zstd.WithWindowSize(zstdWindow), zstd.WithLowerEncoderMem(true), zstd.WithEncoderCRC(false),
			zstd.WithAllLitEntropyCompression(true)))
	}}
	zstdDecoders = sync.Pool{New: func() any {
		return must(zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderLowmem(true),
			zstd.WithDecoderMaxWindow(zstdMaxWindow), zstd.WithDecodeAllCapLimit(true)))
	}}
)

// must is for constructors whose options are constants.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func encodeZstd(dst, block []byte) []byte {
	enc := zstdEncoders.Get().(*zstd.Encoder)
	defer zstdEncoders.Put(enc)
	return enc.EncodeAll(block, dst)
}

func decodeZstd(dst, data []byte) error {
	dec := zstdDecoders.Get().(*zstd.Decoder)
	defer zstdDecoders.Put(dec)
	out, err := dec.DecodeAll(data, dst[:0:len(dst)])
	if err != nil {
		return err
	}
	if len(out) != len(dst) {
		return errMalformed
	}
	if len(dst) > 0 && &out[0] != &dst[0] { // the decoder needed more room, and made its own buffer
		copy(dst, out)
	}
	return nil
}
