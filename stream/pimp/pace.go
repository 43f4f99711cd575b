package pimp

import (
	"math"
	"time"
)

const (
	// A write over a link is sized to take about writeTime, so that on a slow one the
	// consumer still sees a chunk well within its stall time-out, and a retry repeats little.
	writeTime = time.Second
	// firstWrite and minWrite are in bytes of chunks' values.
	firstWrite = 64 << 10
	minWrite   = 16 << 10
	// One write changes the next by these factors at most.
	maxGrowth, maxShrink = 16, 4

	// unpaced is the budget of a write that crosses no link.
	unpaced = math.MaxInt
)

// nextBudget returns how many bytes the next write may have, after one of size bytes that
// was allowed budget.
func nextBudget(budget, size int, took time.Duration) int {
	// A small write that was quick says nothing of the link.
	if budget == unpaced || took < writeTime && size < budget/2 {
		return budget
	}
	fits := float64(size) * float64(writeTime) / float64(max(took, time.Millisecond))
	return max(int(min(fits, float64(budget*maxGrowth), maxBody)), budget/maxShrink, minWrite)
}
