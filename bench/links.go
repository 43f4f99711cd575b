package main

import (
	"slices"
	"sync"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

const (
	linkSamplePeriod = 10 * time.Millisecond
	// A transfer is under way between these shares of the model.
	steadyFrom, steadyTo = 0.25, 0.9
)

// A linkWatch turns the kernel's byte counters into metrics. On loopback it does nothing.
type linkWatch struct {
	size                  int64
	fetchers, seeders     []*rig.Host
	atFetchers, atSeeders rig.Traffic // when the watch began

	stop     func()
	arrivals []arrival // complete once stop has returned
}

// An arrival says how many bytes the fetchers had received by some time.
type arrival struct {
	at    time.Duration
	bytes int64
}

func (t *trial) watchLinks(size int64) (w *linkWatch, err error) {
	w = &linkWatch{size: size, fetchers: t.hosts, stop: func() {}}
	if len(t.hosts) == 0 {
		return w, nil
	}
	for _, s := range t.seeders {
		w.seeders = append(w.seeders, s.host)
	}
	if w.atFetchers, err = trafficSince(w.fetchers, rig.Traffic{}); err != nil {
		return nil, err
	}
	if w.atSeeders, err = trafficSince(w.seeders, rig.Traffic{}); err != nil {
		return nil, err
	}
	if slices.Contains(t.show, steadyRate) {
		w.follow()
	}
	return w, nil
}

func (w *linkWatch) follow() {
	quit, began := make(chan struct{}), time.Now()
	var sampler sync.WaitGroup
	sampler.Go(func() {
		for last := false; !last; {
			select {
			case <-quit:
				last = true
			case <-time.After(linkSamplePeriod):
			}
			if now, err := trafficSince(w.fetchers, w.atFetchers); err == nil { // record reports an error
				w.arrivals = append(w.arrivals, arrival{time.Since(began), now.Received})
			}
		}
	})
	w.stop = sync.OnceFunc(func() { close(quit); sampler.Wait() })
}

// record ends the watch, and adds its metrics to s.
func (w *linkWatch) record(s sample) error {
	w.stop()
	if len(w.fetchers) == 0 {
		return nil
	}
	fetched, err := trafficSince(w.fetchers, w.atFetchers)
	if err != nil {
		return err
	}
	seeded, err := trafficSince(w.seeders, w.atSeeders)
	if err != nil {
		return err
	}
	size, count := float64(w.size), float64(len(w.fetchers))
	s[wireBytes] = float64(fetched.Received+fetched.Sent) / count
	s[wireShare] = s[wireBytes] / size
	s[excessShare] = float64(fetched.Received)/count/size - 1
	s[seederCopies] = float64(seeded.Sent) / size
	// Compression may have made the transfer shorter than the model.
	total := min(size*count, float64(fetched.Received))
	if rate, ok := rateBetween(w.arrivals, int64(steadyFrom*total), int64(steadyTo*total)); ok {
		s[steadyRate] = rate
	}
	return nil
}

// timeToFinish returns how much longer a fetch that was stopped would have taken. It errs
// on the tool's side: headers count as content, and the rate is the better of the whole
// run's and its second half's.
func (w *linkWatch) timeToFinish() time.Duration {
	middle, last := w.arrivals[len(w.arrivals)/2], w.arrivals[len(w.arrivals)-1]
	rate := max(float64(last.bytes)/last.at.Seconds(), float64(last.bytes-middle.bytes)/(last.at-middle.at).Seconds())
	return time.Duration(float64(max(w.size-last.bytes, 0)) / max(rate, 1) * float64(time.Second))
}

// rateBetween returns the bits a second from the first arrival that reaches
// from bytes to the first that reaches to, if those are two.
func rateBetween(arrivals []arrival, from, to int64) (float64, bool) {
	first := slices.IndexFunc(arrivals, func(a arrival) bool { return a.bytes >= from })
	last := slices.IndexFunc(arrivals, func(a arrival) bool { return a.bytes >= to })
	if last <= first {
		return 0, false
	}
	a, b := arrivals[first], arrivals[last]
	return 8 * float64(b.bytes-a.bytes) / (b.at - a.at).Seconds(), true
}

// trafficSince sums the hosts' counters, less an earlier sum.
func trafficSince(hosts []*rig.Host, earlier rig.Traffic) (rig.Traffic, error) {
	sum := rig.Traffic{Sent: -earlier.Sent, Received: -earlier.Received}
	for _, h := range hosts {
		now, err := h.Traffic()
		if err != nil {
			return sum, err
		}
		sum.Sent += now.Sent
		sum.Received += now.Received
	}
	return sum, nil
}
