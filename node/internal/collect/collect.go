// Package collect runs a store's GC for a node: when asked, and by itself when the repo is
// past its limit.
package collect

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/blockstore"
)

const (
	// checkPeriod is how often the repo is measured against its limit.
	checkPeriod = 500 * time.Millisecond
	// restFactor is how many times as long as a collection took the next one waits.
	restFactor = 10
	// idleGrowth is more than a repo grows by merely being open.
	idleGrowth = 8 << 20
)

// Result is node.Collected.
type Result struct {
	Blocks     int64
	Bytes      int64
	References int64
	FreedBytes int64
	DiskBytes  int64
}

// Now removes what no pin or running job needs.
func Now(ctx context.Context, store *blockstore.Store) (Result, error) {
	removed, err := store.GC(ctx)
	result := Result{Blocks: removed.Blocks, Bytes: removed.Bytes, References: removed.Refs, FreedBytes: removed.FreedBytes}
	if err == nil {
		result.DiskBytes, err = store.DiskUsage()
	} else if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err != nil {
		return result, fmt.Errorf("gc: %w", err)
	}
	return result, nil
}

// KeepUnder collects whenever the store takes more than limit bytes, until ctx ends. The
// caller then calls wait, before it closes the store. For a transient node, which may end
// before the first check, wait makes a last one.
func KeepUnder(ctx context.Context, store *blockstore.Store, limit int64, transient bool, log *slog.Logger) (wait func()) {
	c := &collector{store: store, limit: limit, log: log}
	if transient {
		// A command that stores nothing should not wait for a collection.
		used, _ := store.DiskUsage()
		c.firstAbove = used + idleGrowth
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		c.run(ctx)
	}()
	return func() {
		<-done
		if transient {
			c.check(context.Background())
		}
	}
}

// collector collects only when there may be garbage, so pins that are past the limit by
// themselves cost nothing.
type collector struct {
	store *blockstore.Store
	limit int64
	log   *slog.Logger

	// releases is the store's count at the last collection.
	releases uint64
	// Until the first collection, earlier processes may have left garbage. That is looked
	// for once the repo is larger than firstAbove.
	collected  bool
	firstAbove int64
}

func (c *collector) run(ctx context.Context) {
	wait := checkPeriod
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
		started := time.Now()
		c.check(ctx)
		wait = max(checkPeriod, restFactor*time.Since(started))
	}
}

// due reports whether the repo is past its limit and may hold garbage.
func (c *collector) due(releases uint64) bool {
	released := releases != c.releases
	if c.collected && !released {
		return false
	}
	used, err := c.store.DiskUsage()
	return err == nil && used > c.limit && (released || used > c.firstAbove)
}

func (c *collector) check(ctx context.Context) {
	releases := c.store.Releases()
	if !c.due(releases) {
		return
	}
	result, err := Now(ctx, c.store)
	size := func(n int64) string { return humanize.IBytes(uint64(n)) }
	switch {
	case ctx.Err() != nil:
		return
	case err != nil:
		c.log.Warn("the repo is past storage_limit, and could not be collected", "error", err)
	case result.DiskBytes > c.limit:
		c.log.Warn("pins and running jobs keep the repo past storage_limit", "size", size(result.DiskBytes), "limit", size(c.limit))
	default:
		c.log.Info("collected the repo", "freed", size(result.FreedBytes), "size", size(result.DiskBytes))
	}
	c.collected = true
	c.releases = releases
}
