package rig

import (
	"sync"
	"time"
)

// samplePeriod is 10 ms for up to two processes, and grows with their number. At 10 ms,
// sampling 50 of them takes a fifth of a core from what is being timed.
func samplePeriod(processes []*Process) time.Duration {
	var n time.Duration
	for _, p := range processes {
		if p != nil {
			n++
		}
	}
	return max(n, 2) * 5 * time.Millisecond
}

// Usage is what some processes cost together. It is measured on Linux alone,
// and is zero elsewhere.
type Usage struct {
	CPU      time.Duration // user and system
	PeakAnon int64         // bytes of resident anonymous memory: no page cache or mapped files
}

// Meter starts to measure the processes, and returns a function that ends the
// measurement. Nil processes are ignored.
func Meter(processes ...*Process) (stop func() Usage) {
	before := measure(processes)
	peak := before.PeakAnon
	quit := make(chan struct{})
	var sampler sync.WaitGroup
	sampler.Go(func() {
		tick := time.NewTicker(samplePeriod(processes))
		defer tick.Stop()
		for {
			select {
			case <-tick.C:
				peak = max(peak, anonOf(processes))
			case <-quit:
				return
			}
		}
	})
	return sync.OnceValue(func() Usage {
		close(quit)
		sampler.Wait()
		after := measure(processes)
		return Usage{CPU: after.CPU - before.CPU, PeakAnon: max(peak, after.PeakAnon)}
	})
}

// Settle waits, for a few seconds at most, until the processes are idle, so
// that a daemon's start-up is not charged to what is measured next.
func Settle(processes ...*Process) {
	const period, limit = 200 * time.Millisecond, 25
	for range limit {
		before := measure(processes).CPU
		time.Sleep(period)
		if measure(processes).CPU-before <= period/20 {
			return
		}
	}
}

// measure returns the CPU time used so far, and the memory in use now.
func measure(processes []*Process) Usage {
	u := Usage{PeakAnon: anonOf(processes)}
	for _, p := range processes {
		if p != nil {
			u.CPU += cpuTime(p)
		}
	}
	return u
}

func anonOf(processes []*Process) (sum int64) {
	for _, p := range processes {
		if p != nil && !p.exited() {
			sum += anonMemory(p.cmd.Process.Pid)
		}
	}
	return sum
}
