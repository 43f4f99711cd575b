package scheduler

const (
	highWatermark = 50
	lowWatermark  = 10

	// chunk is the size for which the watermarks were chosen.
	chunk = 1 << 20
	// minWeight is the least that a block counts for under BySize. It bounds how many
	// blocks can be outstanding.
	minWeight = chunk / 64
)

// Watermarks stops a sender once 50 chunks are unacknowledged, and lets it go
// on when fewer than 10 are. In the zero value every block is one chunk.
type Watermarks struct {
	// BySize counts a block under 1 MiB as that fraction of a chunk, so that
	// tiny tensors are not held to 50 a round trip.
	BySize bool

	weights     []int // of the unacknowledged blocks, oldest first
	outstanding int
	acked       uint64
	stopped     bool
}

// Sent counts one block of the given size as sent.
func (w *Watermarks) Sent(size int) {
	weight := chunk
	if w.BySize {
		weight = min(max(size, minWeight), chunk)
	}
	w.weights = append(w.weights, weight)
	w.outstanding += weight
	if w.outstanding >= highWatermark*chunk {
		w.stopped = true
	}
}

// Acked takes the receiver's count of all the blocks that it has had so far.
// It reports false, and changes nothing, if that is more than were sent.
func (w *Watermarks) Acked(total uint64) bool {
	if total <= w.acked {
		return true
	}
	n := total - w.acked
	if n > uint64(len(w.weights)) {
		return false
	}
	for _, weight := range w.weights[:n] {
		w.outstanding -= weight
	}
	w.weights = w.weights[n:]
	w.acked = total
	if w.outstanding < lowWatermark*chunk {
		w.stopped = false
	}
	return true
}

// Open reports whether another block may be sent.
func (w *Watermarks) Open() bool { return !w.stopped }
