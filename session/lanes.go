package session

import (
	"time"

	"github.com/tensorswap/tswap/internal/wire"
)

// A fetch is long, and may use more connections, while longBytes are left. So is one that
// has run for slowAfter and still has slowBytes left. Once long, it stays so until only
// slowBytes are left.
const (
	longBytes = 16 << 20
	slowAfter = 2 * time.Second
	slowBytes = 3 << 20
)

// checkLanes keeps the links told of long fetches, and fits the windows and the
// budget to the connections that there are.
func (x *Exchange) checkLanes() {
	lanes := 0
	for _, r := range x.remotes {
		link, ok := r.link.(wire.LaneLink)
		if !ok {
			continue
		}
		x.tellLong(r)
		r.window.lanes = link.Path().Connections - 1
		r.window.resize(r.window.size)
		lanes += r.window.lanes
	}
	x.budget = min(baseBudget+lanes*maxWindow, maxBudget)
}

// tellLong tells r's link whether a long fetch is using it.
func (x *Exchange) tellLong(r *remote) {
	if link, ok := r.link.(wire.LaneLink); ok {
		r.long = x.isLong(r)
		link.SetLong(r.long)
	}
}

func (x *Exchange) isLong(r *remote) bool {
	for _, m := range r.members {
		s := m.s
		left := s.total.Load() - s.done.Load()
		patient := r.long || x.now.Sub(s.stats.Started) > slowAfter
		if s.state == Active && (left >= longBytes || patient && left >= slowBytes) {
			return true
		}
	}
	return false
}
