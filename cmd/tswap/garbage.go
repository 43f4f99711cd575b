package main

import (
	"context"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

// minGarbage is the least that is worth a collection.
const minGarbage = 2 << 20

// heapFloor is how far the heap may grow in a burst, however little of it is live. Go's
// own floor of 4 MiB has a command collect several times while it starts, and a seeder
// of short blocks many times a second.
const heapFloor = 24 << 20

// keepHeapFloor sets the next collection's goal, now and after each collection until
// ctx ends.
func keepHeapFloor(ctx context.Context) {
	if ctx.Err() != nil {
		return
	}
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	debug.SetGCPercent(gcPercent(live[0].Value.Uint64()))
	runtime.AddCleanup(new([64]byte), keepHeapFloor, ctx)
}

// gcPercent returns the setting that lets live bytes grow to heapFloor, or double.
func gcPercent(live uint64) int {
	const goFloor = 4 << 20 // which grows with the setting
	return max(int(heapFloor*100/max(live, goFloor))-100, 100)
}

// collectEarly keeps a long transfer's memory near that of a short one. Go lets the
// heap double between collections, but most of ours is block buffers, which cost
// nothing to mark. So once a second this collects if the garbage is over half of
// what a collection would scan, which bounds its cost as Go's own rule does.
// docs/results.md has what this gains.
func collectEarly(ctx context.Context) {
	samples := []metrics.Sample{
		{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/total:bytes"},
	}
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		metrics.Read(samples)
		objects, live, scan := samples[0].Value.Uint64(), samples[1].Value.Uint64(), samples[2].Value.Uint64()
		if objects > live+max(minGarbage, scan/2) {
			runtime.GC()
		}
	}
}
