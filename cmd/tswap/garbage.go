package main

import (
	"context"
	"runtime"
	"runtime/metrics"
	"time"
)

// minGarbage is the least that is worth a collection.
const minGarbage = 2 << 20

// collectEarly keeps a long transfer's memory near that of a short one. Go lets the
// heap double between collections, but most of ours is block buffers, which cost
// nothing to mark. So once a second this collects if the garbage is over half of
// what a collection would scan, which bounds its cost as Go's own rule does.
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
