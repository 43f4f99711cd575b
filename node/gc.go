package node

import (
	"context"
	"fmt"
	"time"

	"github.com/dustin/go-humanize"
)

const (
	// collectorPeriod is how often the repo is measured against its limit.
	collectorPeriod = 500 * time.Millisecond
	// collectorRest keeps collecting to about a tenth of the time.
	collectorRest = 10
	// idleGrowth is more than a repo grows by merely being open.
	idleGrowth = 8 << 20
)

// Collected is what GC did.
type Collected struct {
	// Blocks and Bytes count what was removed from the repo.
	Blocks int64 `json:"blocks"`
	Bytes  int64 `json:"bytes"`
	// References counts the blocks in the user's files that the node no longer
	// serves. The files are untouched.
	References int64 `json:"references"`
	// FreedBytes is by how much the repo's files shrank, and DiskBytes what they
	// take now.
	FreedBytes int64 `json:"freed_bytes"`
	DiskBytes  int64 `json:"disk_bytes"`
}

// GC removes what no pin or running call needs, and returns the space to the file
// system. The node goes on serving meanwhile, and the disk may be full. If a pin
// lacks a block that may have links, GC removes nothing and names that pin.
func (n *Node) GC(ctx context.Context) (Collected, error) {
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Collected{}, err
	}
	defer leave()
	return n.collect(ctx)
}

func (n *Node) collect(ctx context.Context) (Collected, error) {
	r, err := n.store.GC(ctx)
	c := Collected{Blocks: r.Blocks, Bytes: r.Bytes, References: r.Refs, FreedBytes: r.FreedBytes}
	if err == nil {
		c.DiskBytes, err = n.store.DiskUsage()
	} else if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	if err != nil {
		return c, fmt.Errorf("gc: %w", err)
	}
	return c, nil
}

// collector keeps the repo under its StorageLimit. It collects only when there may
// be garbage, so pins that are past the limit by themselves cost nothing.
type collector struct {
	n *Node
	// releases is the store's count at the last collection.
	releases uint64
	// Until swept, earlier processes may have left garbage. That is looked for once
	// the repo is larger than sweepAbove.
	swept      bool
	sweepAbove int64
}

func (n *Node) startCollector() {
	if n.cfg.StorageLimit <= 0 {
		return
	}
	c := &collector{n: n}
	if n.cfg.Transient {
		// A command that stores nothing should not wait for a collection.
		used, _ := n.store.DiskUsage()
		c.sweepAbove = used + idleGrowth
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for wait := collectorPeriod; ; {
			select {
			case <-n.ctx.Done():
				return
			case <-time.After(wait):
			}
			started := time.Now()
			c.check(n.ctx)
			wait = max(collectorPeriod, collectorRest*time.Since(started))
		}
	}()
	n.onClose(func() error {
		if <-done; n.cfg.Transient {
			c.check(context.Background())
		}
		return nil
	})
}

func (c *collector) check(ctx context.Context) {
	log, limit, releases := c.n.cfg.Log, c.n.cfg.StorageLimit, c.n.store.Releases()
	if c.swept && releases == c.releases {
		return
	}
	used, err := c.n.store.DiskUsage()
	if err != nil || used <= limit || releases == c.releases && used <= c.sweepAbove {
		return
	}
	result, err := c.n.collect(ctx)
	size := func(n int64) string { return humanize.IBytes(uint64(n)) }
	switch {
	case ctx.Err() != nil:
		return
	case err != nil:
		log.Warn("the repo is past storage_limit, and could not be collected", "error", err)
	case result.DiskBytes > limit:
		log.Warn("pins and running jobs keep the repo past storage_limit", "size", size(result.DiskBytes), "limit", size(limit))
	default:
		log.Info("collected the repo", "freed", size(result.FreedBytes), "size", size(result.DiskBytes))
	}
	c.swept, c.releases = true, releases
}
