// Package crc computes the CRC-32C of blocks, which are often too long to be in the
// processor's nearest caches.
package crc

import (
	"hash/crc32"
	"runtime"
)

const (
	// step is how much hash/crc32 takes at once on amd64, as three runs side by side.
	step      = 3 * 1344
	cacheLine = 64
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Update returns sum extended by b. The sum of nothing is 0.
//
// Three short runs side by side defeat the processor's prefetching. Reading each step
// straight through first doubles the speed on bytes that are not cached.
func Update(sum uint32, b []byte) uint32 {
	var touched byte
	for ; len(b) > 2*step; b = b[step:] {
		for i := 0; i < step; i += cacheLine {
			touched += b[i]
		}
		sum = crc32.Update(sum, castagnoli, b[:step])
	}
	runtime.KeepAlive(touched)
	return crc32.Update(sum, castagnoli, b)
}
