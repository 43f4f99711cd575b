package main

import (
	"runtime"
	"runtime/debug"
	"testing"
	"testing/synctest"
	"time"
)

func TestGarbageIsCollectedEarlyAndOnlyWhenThereIsSome(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	synctest.Test(t, func(t *testing.T) {
		collections := func() uint32 {
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			return m.NumForcedGC
		}
		runtime.GC()
		before := collections()
		go collectEarly(t.Context())
		time.Sleep(2500 * time.Millisecond)
		if n := collections() - before; n != 0 {
			t.Fatalf("%d collections with no garbage", n)
		}
		runtime.KeepAlive(make([]byte, 16*minGarbage))
		time.Sleep(3 * time.Second)
		if n := collections() - before; n != 1 {
			t.Errorf("%d collections after one lot of garbage", n)
		}
	})
}

func TestASmallHeapMayGrowToTheFloorAndALargeOneDoubles(t *testing.T) {
	for live, want := range map[uint64]int{0: 500, 4 << 20: 500, 8 << 20: 200, 12 << 20: 100, 8 << 30: 100} {
		if got := gcPercent(live); got != want {
			t.Errorf("with %d bytes live: %d%%, want %d%%", live, got, want)
		}
	}
}
