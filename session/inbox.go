package session

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/tensorswap/tswap/internal/content/digest"
	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// A batch is full at this many blocks, or bytes. Where blocks are hashed in pairs
	// the largest does not count, so that it has a partner.
	batchBlocks = 64
	batchBytes  = 256 << 10
	// batchDelay is the longest that a block waits for others, and none waits if they
	// come further apart. A block of 1 MiB takes longer at 500 Mbit/s, where hashing is
	// not what holds a fetch up. On a faster link, a busy machine leaves gaps of a few
	// scheduler ticks.
	batchDelay = 16 * time.Millisecond
)

// inbox gathers arrivals into batches for the workers: a batch is hashed faster than
// its blocks one by one, and takes one turn of the loop. A block waits for others only
// while some are on their way, so a reader that asks for one at a time never waits.
type inbox struct {
	ctx     context.Context
	batches chan []arrival
	// asked counts the wants in flight, and unsettled the arrivals that the loop has
	// yet to take off that count.
	asked, unsettled atomic.Int64

	mu             sync.Mutex
	open           []arrival
	bytes, largest int
	latest         time.Time // when a block last came
	timer          *time.Timer
}

func newInbox(ctx context.Context, waiting int) *inbox {
	in := &inbox{ctx: ctx, batches: make(chan []arrival, waiting)}
	in.timer = time.AfterFunc(batchDelay, func() {
		in.mu.Lock()
		batch := in.take()
		in.mu.Unlock()
		in.handOver(batch)
	})
	in.timer.Stop()
	return in
}

// put takes an arrival. It blocks while the workers are behind.
func (in *inbox) put(a arrival) { in.handOver(in.add(a)) }

// add returns the batch that a completes, if it does.
func (in *inbox) add(a arrival) []arrival {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.open = append(in.open, a)
	if in.bytes += a.Size; digest.Paired() {
		in.largest = max(in.largest, a.Size)
	}
	before := in.latest
	in.latest = time.Now()
	switch last := in.unsettled.Add(1) >= in.asked.Load(); {
	case last || in.latest.Sub(before) > batchDelay || len(in.open) == batchBlocks || in.bytes-in.largest >= batchBytes:
		in.timer.Stop()
		return in.take()
	case len(in.open) == 1:
		in.timer.Reset(batchDelay)
	}
	return nil
}

func (in *inbox) take() []arrival {
	batch := in.open
	in.open, in.bytes, in.largest = make([]arrival, 0, len(batch)), 0, 0
	return batch
}

func (in *inbox) handOver(batch []arrival) {
	if len(batch) == 0 {
		return
	}
	select {
	case in.batches <- batch:
	case <-in.ctx.Done():
		for _, a := range batch {
			wire.Free(a.Data)
		}
	}
}

// behind reports whether the workers have all that they can take.
func (in *inbox) behind() bool { return len(in.batches) == cap(in.batches) }
