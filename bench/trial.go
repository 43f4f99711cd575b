package main

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
	"github.com/tensorswap/tswap/internal/system/disk"
)

// A scene says who takes part in a run.
type scene struct {
	fetcher  tool
	fetchers int // 0 means 1
	seeders  []*seeder
	// link, if not nil, lies between each fetcher and the one seeder, in a networked case.
	link *rig.Link
	// limit, unless 0, is how long the one fetcher is given. It is then stopped, and its time
	// is worked out from the bytes that have reached it.
	limit time.Duration
	// show lists the metrics to keep beside the time. Nil means speed, CPU and memory.
	show []metric
}

// A trial is one run of a scene, with its seeders up and its fetchers ready.
type trial struct {
	scene
	rig   *rig.Rig
	nodes []node      // the fetchers
	hosts []*rig.Host // theirs, in a networked case
}

// row makes a row that sets the scene up afresh for each run, and then calls work.
func (l *lab) row(name string, s scene, work func(*trial) (sample, error)) row {
	if s.show == nil {
		s.show = []metric{speed, fetcherCPU, seederCPU, fetcherMemory, seederMemory}
	}
	return row{name: name, program: s.fetcher.program(), run: func(r *rig.Rig) (kept sample, err error) {
		t := &trial{scene: s, rig: r}
		defer func() { err = errors.Join(err, t.stopSeeders()) }()
		if err := t.setUp(l.network); err != nil {
			return nil, err
		}
		all, err := work(t)
		kept = sample{}
		for m, v := range all {
			if m == seconds || slices.Contains(s.show, m) {
				kept[m] = v
			}
		}
		return kept, err
	}}
}

// fetch is the usual work: every fetcher gets all of m.
func fetch(m *model, flags ...string) func(*trial) (sample, error) {
	return func(t *trial) (sample, error) { return t.run(t.download(m, flags...)) }
}

func (t *trial) setUp(network *rig.Network) error {
	for _, s := range t.seeders {
		if err := s.load(); err != nil {
			return err
		}
	}
	// The links are there before any server starts, since some bind to a device.
	hosts := make([]*rig.Host, max(1, t.fetchers))
	for i := range hosts {
		host, err := t.fetcherHost(network)
		if err != nil {
			return err
		}
		hosts[i] = host
	}
	var addrs []string
	for _, s := range t.seeders {
		addr, err := s.node.serve()
		if err != nil {
			return err
		}
		addrs = append(addrs, addr)
	}
	for _, host := range hosts {
		n, err := t.fetcher.node(t.rig, host)
		if err != nil {
			return err
		}
		if err := n.join(addrs); err != nil {
			return err
		}
		t.nodes = append(t.nodes, n)
		if host != nil {
			t.hosts = append(t.hosts, host)
		}
	}
	return nil
}

// fetcherHost returns a new host for a fetcher, or nil on loopback.
func (t *trial) fetcherHost(network *rig.Network) (*rig.Host, error) {
	switch {
	case t.link != nil:
		return t.rig.FarHost(t.seeders[0].host, *t.link)
	case network != nil:
		return t.rig.Host(network, unlimited)
	}
	return nil, nil
}

func (t *trial) stopSeeders() (err error) {
	for _, s := range t.seeders {
		if s.node != nil {
			err = errors.Join(err, s.node.stop())
		}
	}
	return err
}

func (t *trial) ref(m *model) string { return t.seeders[0].refs[m] }

// A job is a command for each fetcher, and the check of its output.
type job struct {
	size  int64 // of the model
	start func(n node, out string) (*rig.Process, error)
	check func(n node, out string) error
}

func (t *trial) download(m *model, flags ...string) job {
	return job{
		size:  m.size,
		start: func(n node, out string) (*rig.Process, error) { return n.get(t.ref(m), out, flags...) },
		check: func(n node, out string) error {
			if k, ok := n.(exporter); ok && k.pinsOnly() {
				if err := k.export(t.ref(m), out); err != nil {
					return err
				}
			}
			return m.tree.Check(out)
		},
	}
}

func (t *trial) daemons() (fetchers, seeders []*rig.Process) {
	for _, n := range t.nodes {
		fetchers = append(fetchers, n.daemon())
	}
	for _, s := range t.seeders {
		seeders = append(seeders, s.node.daemon())
	}
	return fetchers, seeders
}

// calm gives every run the same start: idle daemons, no writes outstanding, the programs,
// the seeders' data and any other inputs in the page cache, and free memory that was used
// a moment ago. In a virtual machine, page cache that has not been touched lately can halve
// the speed.
func (t *trial) calm(size int64, inputs ...string) error {
	fetchers, seeders := t.daemons()
	rig.Settle(append(fetchers, seeders...)...)
	for _, s := range t.seeders {
		inputs = append(inputs, s.sources()...)
	}
	if err := t.rig.Warm(inputs...); err != nil {
		return err
	}
	rig.SyncDisks()
	f, err := os.Create(t.rig.Path("filler"))
	if err != nil {
		return err
	}
	// Shorter writes would touch only small pages, which a virtual machine keeps anyway,
	// and leave cold the huge ones that a memory map takes.
	chunk := make([]byte, disk.HugePage)
	// Kubo writes a model twice: to its repo and to the output.
	for left := min(2*size*int64(len(t.nodes)), 4<<30); left > 0 && err == nil; left -= int64(len(chunk)) {
		_, err = f.Write(chunk)
	}
	return errors.Join(err, f.Close(), os.Remove(f.Name()))
}

// run times the job from a calm start.
func (t *trial) run(j job) (sample, error) {
	if err := t.calm(j.size); err != nil {
		return nil, err
	}
	return t.time(j)
}

// time runs the job on all fetchers at once, from the first one's start to the
// last one's exit, and then checks the outputs.
func (t *trial) time(j job) (sample, error) {
	var outs []string
	fetchers, seeders := t.daemons()
	links, err := t.watchLinks(j.size)
	if err != nil {
		return nil, err
	}
	defer links.stop()
	seederUsage := rig.Meter(seeders...)
	defer seederUsage()
	began := time.Now()
	for _, n := range t.nodes {
		out := t.rig.Path("out")
		p, err := j.start(n, out)
		if err != nil {
			return nil, err
		}
		outs, fetchers = append(outs, out), append(fetchers, p)
	}
	fetcherUsage := rig.Meter(fetchers...)
	defer fetcherUsage()
	finished, err := t.await(fetchers[len(t.nodes):])
	if err != nil {
		return nil, err
	}
	elapsed := time.Since(began).Seconds()

	s := sample{seconds: elapsed, speed: float64(j.size) / elapsed}
	if fetching, seeding := fetcherUsage(), seederUsage(); seeding.PeakAnon > 0 {
		s[fetcherCPU], s[fetcherMemory] = fetching.CPU.Seconds(), float64(fetching.PeakAnon)
		s[seederCPU], s[seederMemory] = seeding.CPU.Seconds(), float64(seeding.PeakAnon)
	}
	if err := links.record(s); err != nil {
		return nil, err
	}
	if !finished && s[excessShare] < -0.999 {
		return nil, fmt.Errorf("next to nothing arrived in %v", t.limit)
	}
	if !finished {
		s[fetchedShare] = 1 + s[excessShare]
		s[seconds] = elapsed + links.timeToFinish().Seconds()
		s[speed] = float64(j.size) / s[seconds]
		return s, nil
	}
	for i, out := range outs {
		if err := j.check(t.nodes[i], out); err != nil {
			return nil, fmt.Errorf("wrong output: %w", err)
		}
	}
	return s, nil
}

// await waits for the commands to end, and reports false if the scene's limit came first.
// The rig kills what is still running.
func (t *trial) await(commands []*rig.Process) (finished bool, err error) {
	var limit <-chan time.Time
	if t.limit > 0 {
		limit = time.After(t.limit)
	}
	for _, command := range commands {
		select {
		case <-command.Done():
		case <-limit:
			return false, nil
		}
		if _, err := command.Wait(); err != nil {
			return false, err
		}
	}
	return true, nil
}
