package node

import (
	"context"
	"math"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// Stats says what a repo holds.
type Stats struct {
	Pins int `json:"pins"`
	// LogicalBytes is what the pins' files would take if each were written out, so
	// what they share counts each time.
	LogicalBytes int64 `json:"logical_bytes"`
	// Blocks counts each block once, pinned or not.
	Blocks int64 `json:"blocks"`
	// StoredBytes is the size of the blocks in the repo, and InPlaceBytes of those
	// in the user's files. A block may be in both.
	StoredBytes  int64 `json:"stored_bytes"`
	InPlaceBytes int64 `json:"in_place_bytes"`
	// DiskBytes is what the repo's own files take, and FreeBytes what is left on
	// their file system.
	DiskBytes int64 `json:"disk_bytes"`
	FreeBytes int64 `json:"free_bytes"`
	// StorageLimit is as in Config.
	StorageLimit int64 `json:"storage_limit"`
}

// Stats measures the repo. It reads the whole index, but little content.
func (n *Node) Stats(ctx context.Context) (Stats, error) {
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Stats{}, err
	}
	defer leave()
	held, err := n.store.Stats()
	if err != nil {
		return Stats{}, err
	}
	pins, err := n.store.Pins()
	if err != nil {
		return Stats{}, err
	}
	free, _ := disk.Free(n.repo.Store()) // 0 on a file system that cannot say
	stats := Stats{
		Pins: len(pins), LogicalBytes: n.checker.LogicalSize(ctx, pins),
		Blocks: held.Blocks, StoredBytes: held.StoredBytes, InPlaceBytes: held.InPlaceBytes,
		DiskBytes: held.DiskBytes, FreeBytes: int64(min(free, math.MaxInt64)), StorageLimit: n.cfg.StorageLimit,
	}
	return stats, context.Cause(ctx)
}
