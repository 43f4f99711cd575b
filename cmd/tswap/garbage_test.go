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
