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
	// A batch is full at this many blocks, or bytes. On processors that hash two blocks
	// at once, the largest block's bytes do not count, so that it gets a partner.
	batchBlocks = 64
	batchBytes  = 256 << 10
	// batchDelay is the longest that a block waits for others. If blocks come further
	// apart than this, none waits. That is so for 1 MiB blocks at 500 Mbit/s, where
	// hashing is not the bottleneck. It is no shorter because on a faster link a busy
	// machine still leaves gaps of a few scheduler ticks.
	batchDelay = 16 * time.Millisecond
)

// inbox gathers arrivals into batches for the workers: a batch is hashed faster than
// its blocks one by one, and takes one turn of the loop. A block waits for others only
// while some are on their way, so a reader that asks for one at a time never waits.
type inbox struct {
	ctx     context.Context
	batches chan []arrival
	// inFlight counts the wants in flight. unprocessed counts the arrivals that the loop
	// has yet to subtract from it.
	inFlight, unprocessed atomic.Int64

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
	in.bytes += a.Size
	if digest.Paired() {
		in.largest = max(in.largest, a.Size)
	}
	before := in.latest
	in.latest = time.Now()
	unprocessed := in.unprocessed.Add(1)
	last := unprocessed >= in.inFlight.Load()
	slow := in.latest.Sub(before) > batchDelay
	full := len(in.open) == batchBlocks || in.bytes-in.largest >= batchBytes
	switch {
	case last || slow || full:
		in.timer.Stop()
		return in.take()
	case len(in.open) == 1:
		in.timer.Reset(batchDelay)
	}
	return nil
}

func (in *inbox) take() []arrival {
	batch := in.open
	in.open = make([]arrival, 0, len(batch))
	in.bytes = 0
	in.largest = 0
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
