package transfer

import (
	"sync"
	"time"

	"github.com/tensorswap/tswap/node"
)

// ProgressInterval is the least time between two reports of progress.
const ProgressInterval = 100 * time.Millisecond

// Throttle returns a function that passes reports of progress to show, one at a time.
// It drops those that come within ProgressInterval of the last, unless they have a
// note. show may be nil.
func Throttle(show func(node.Progress)) func(node.Progress) {
	if show == nil {
		return func(node.Progress) {}
	}
	var (
		mu   sync.Mutex
		last time.Time
	)
	return func(p node.Progress) {
		mu.Lock()
		defer mu.Unlock()
		if p.Note != "" || time.Since(last) >= ProgressInterval {
			last = time.Now()
			show(p)
		}
	}
}
