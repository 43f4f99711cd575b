package wire

import (
	"math/bits"
	"sync"
	"unsafe"
)

// A block's length is usually a power of two, or a few bytes more with its dag-pb
// wrapping. So each size class of buffer is a power of two plus some slack. For buffers
// of more than a few pages the slack is small beside the allocator's own rounding.
const (
	slack    = 512
	minClass = 9
	maxClass = 22
)

var pools [maxClass + 1]sync.Pool

func classOf(n int) int { return max(bits.Len(uint(max(n-slack, 1)-1)), minClass) }

// Alloc returns a buffer of n bytes with any content. Pass it to Free when done.
func Alloc(n int) []byte {
	class := classOf(n)
	if class > maxClass {
		return make([]byte, n)
	}
	size := 1<<class + slack
	if first, ok := pools[class].Get().(*byte); ok {
		return unsafe.Slice(first, size)[:n]
	}
	return make([]byte, n, size)
}

// Free gives back a buffer from Alloc, and ignores nil.
func Free(b []byte) {
	if class := classOf(cap(b)); class <= maxClass && cap(b) == 1<<class+slack {
		// A pointer goes into an interface without an allocation; a slice does not.
		pools[class].Put(unsafe.SliceData(b))
	}
}
