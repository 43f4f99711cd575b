package session

import (
	"slices"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
)

// timedBlocks is how many of the latest blocks the percentiles are taken over.
const timedBlocks = 1024

// Totals counts all that an exchange has fetched.
type Totals struct {
	BlocksReceived int64 `json:"blocks_received"`
	// BytesReceived is their plain size, and WireBytes what they took on the wire.
	BytesReceived  int64 `json:"bytes_received"`
	WireBytes      int64 `json:"wire_bytes"`
	DuplicateBytes int64 `json:"duplicate_bytes"`

	// The bytes that did not have to cross the wire. Reuse is counted in the
	// sessions that fetch to keep, not in those that only read.
	SavedByReuse       int64 `json:"saved_by_reuse"`
	SavedByCompression int64 `json:"saved_by_compression"`
	SavedByDeltas      int64 `json:"saved_by_deltas"`

	// BlockTime adds up the time from asking for a block to having it, over
	// BlocksTimed blocks. The percentiles are of the last 1,024.
	BlocksTimed  int64         `json:"blocks_timed"`
	BlockTime    time.Duration `json:"block_time_ns"`
	BlockTimeP50 time.Duration `json:"block_time_p50_ns"`
	BlockTimeP99 time.Duration `json:"block_time_p99_ns"`

	// Sessions counts sessions by the state that they are in or ended in.
	Sessions map[State]int64 `json:"sessions"`
}

// tally is the running Totals, with a ring of the latest block times.
type tally struct {
	Totals
	times [timedBlocks]time.Duration
}

func (t *tally) arrived(b wire.Block, duplicate bool) {
	t.BlocksReceived++
	t.BytesReceived += int64(b.Size)
	t.WireBytes += int64(b.WireSize)
	switch saved := int64(max(b.Size-len(b.Data), 0)); {
	case duplicate:
		t.DuplicateBytes += int64(b.Size)
	case b.Base.Defined():
		t.SavedByDeltas += saved
	default:
		t.SavedByCompression += saved
	}
}

func (t *tally) took(d time.Duration) {
	t.times[t.BlocksTimed%timedBlocks] = d
	t.BlocksTimed++
	t.BlockTime += d
}

func (t *Totals) count(s *Session) {
	if t.Sessions == nil {
		t.Sessions = make(map[State]int64)
	}
	t.Sessions[s.state]++
	if s.opts.Seeds {
		t.SavedByReuse += s.stats.BytesReused
	}
}

// Totals returns the counts so far.
func (x *Exchange) Totals() Totals {
	return query(x, func() Totals {
		t := x.tally.Totals
		t.Sessions = make(map[State]int64)
		for _, state := range []State{Active, Paused, Completed, Cancelled, Failed} {
			t.Sessions[state] = x.tally.Sessions[state]
		}
		for _, s := range x.sessions {
			t.count(s)
		}
		if times := slices.Sorted(slices.Values(x.tally.times[:min(t.BlocksTimed, timedBlocks)])); len(times) > 0 {
			t.BlockTimeP50 = times[len(times)/2]
			t.BlockTimeP99 = times[len(times)*99/100]
		}
		return t
	})
}
