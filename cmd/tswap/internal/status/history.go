package status

import (
	"context"
	"sync"
	"time"

	"github.com/tensorswap/tswap/node"
)

// historySeconds is how far back the page's plot of traffic goes.
const historySeconds = 120

// rates is one second's traffic, in bytes a second.
type rates struct {
	Up   float64 `json:"up"`
	Down float64 `json:"down"`
}

// history holds the rates of the last historySeconds, oldest first.
type history struct {
	mu      sync.Mutex
	seconds []rates
}

func (h *history) record(ctx context.Context, n *node.Node) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	before := n.Traffic()
	then := time.Now()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		after := n.Traffic()
		now := time.Now()
		elapsed := now.Sub(then).Seconds()
		h.add(rates{
			Up:   float64(after.BytesSent-before.BytesSent) / elapsed,
			Down: float64(after.WireBytes-before.WireBytes) / elapsed,
		})
		before = after
		then = now
	}
}

func (h *history) add(second rates) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.seconds) == historySeconds {
		h.seconds = h.seconds[1:]
	}
	h.seconds = append(h.seconds, second)
}

func (h *history) all() []rates {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]rates{}, h.seconds...)
}

func (h *history) latest() rates {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.seconds) == 0 {
		return rates{}
	}
	return h.seconds[len(h.seconds)-1]
}
