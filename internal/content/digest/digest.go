// Package digest computes the SHA-256 of several blocks together.
//
// Each round of one hash waits for the round before it, which leaves a core's SHA unit
// idle about half of the time. Where the processor allows, this package fills the gaps
// with the rounds of a second hash. It does that only for whole 64-byte chunks at the
// start of two messages: crypto/sha256 does the rest, and all padding.
package digest

import (
	"crypto/sha256"
	"encoding"
	"encoding/binary"
)

// Sum is a SHA-256 digest.
type Sum = [sha256.Size]byte

const (
	chunk = sha256.BlockSize
	// Assembly cannot be preempted, so one call is kept to tens of microseconds.
	maxStep = 64 << 10
	// Below this, handing the state over to crypto/sha256 costs more than is gained.
	minStep = 4 * chunk
)

// Paired reports whether Append hashes two blocks in less time than one after the
// other, so that a second is worth a short wait.
func Paired() bool { return paired }

// Append appends the digest of each block to sums, in order.
func Append(sums []Sum, blocks ...[]byte) []Sum {
	var waiting lane
	for _, block := range blocks {
		if !paired || len(block) < minStep {
			sums = append(sums, sha256.Sum256(block))
			continue
		}
		next := lane{state: initial, rest: block, size: len(block), index: len(sums)}
		sums = append(sums, Sum{})
		if waiting.size > 0 {
			advance(&waiting, &next)
			// The longer one goes on beside the next block.
			if len(waiting.rest) > len(next.rest) {
				waiting, next = next, waiting
			}
			waiting.finish(sums)
		}
		waiting = next
		if len(next.rest) < minStep {
			waiting.finish(sums)
		}
	}
	if waiting.size > 0 {
		waiting.finish(sums)
	}
	return sums
}

// state is a hash's eight words in the processor's order: f, e, b, a, h, g, d, c.
type state [8]uint32

var initial = state{0x9b05688c, 0x510e527f, 0xbb67ae85, 0x6a09e667, 0x5be0cd19, 0x1f83d9ab, 0xa54ff53a, 0x3c6ef372}

// lane is a hash under way. The zero value is none.
type lane struct {
	state       state
	rest        []byte
	size, index int
}

// advance takes both lanes on until one has less than a chunk left.
func advance(a, b *lane) {
	for {
		n := min(len(a.rest), len(b.rest), maxStep) &^ (chunk - 1)
		if n == 0 {
			return
		}
		compressPair(&a.state, &b.state, &a.rest[0], &b.rest[0], n)
		a.rest = a.rest[n:]
		b.rest = b.rest[n:]
	}
}

// finish puts the lane's digest in sums, and empties the lane. It hands the state to
// crypto/sha256 in that package's marshaled form, which package hash promises to keep
// accepting.
func (l *lane) finish(sums []Sum) {
	saved := append(make([]byte, 0, 4+sha256.Size+chunk+8), "sha\x03"...)
	for _, i := range [...]int{3, 2, 7, 6, 1, 0, 5, 4} {
		saved = binary.BigEndian.AppendUint32(saved, l.state[i])
	}
	saved = binary.BigEndian.AppendUint64(saved[:len(saved)+chunk], uint64(l.size-len(l.rest)))
	h := sha256.New()
	if err := h.(encoding.BinaryUnmarshaler).UnmarshalBinary(saved); err != nil {
		panic(err)
	}
	h.Write(l.rest)
	h.Sum(sums[l.index][:0])
	*l = lane{}
}
