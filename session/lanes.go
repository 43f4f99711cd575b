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

	// A peer that has answered within nearLatency is on the same site. So is one on our
	// subnet, whose answers may all have waited in its uplink's queue.
	nearLatency = 10 * time.Millisecond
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
	link, ok := r.link.(wire.LaneLink)
	if !ok {
		return
	}
	divisor := 0
	for _, m := range r.members {
		if d := m.laneDivisor(link); d > 0 && x.isLong(m) && (divisor == 0 || d < divisor) {
			divisor = d
		}
	}
	r.long = divisor > 0
	link.AllowLanes(divisor)
}

func (x *Exchange) isLong(m *member) bool {
	s := m.s
	left := s.total.Load() - s.done.Load()
	patient := m.r.long || x.now.Sub(s.stats.Started) > slowAfter
	return s.state == Active && (left >= longBytes || patient && left >= slowBytes)
}

// laneDivisor returns the divisor for wire.LaneLink.AllowLanes. A fleet has many connections
// as it is, and lanes lengthen the queues in which its members ask for a block twice. So it
// uses them only to a far seeder, and as many together as one node would.
func (m *member) laneDivisor(link wire.LaneLink) int {
	switch {
	case !m.s.swarm.shuffled:
		return 1
	case m.leecher || m.r.window.minLatency < nearLatency || link.OnSubnet():
		return 0
	}
	return len(m.s.members)
}
