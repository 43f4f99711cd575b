package main

import (
	"fmt"
	"sync"

	"github.com/tensorswap/tswap/internal/rig"
)

// pushSuite sends a model into a node through the PipeStream door. In its tables
// the node is the fetcher, and `tswap push` the seeder.
var pushSuite = suite{"push", []benchCase{
	{name: "pipestream", title: "Push a model into a node over loopback", chart: speed, plan: firstPush},
	{name: "repush", title: "Push a model that the node holds", networked: true, chart: wireBytes, plan: secondPush},
}}

func firstPush(l *lab) plan {
	const ours, bare = "tswap push", bareStreamRow
	m := l.chosenModel()
	return plan{
		size: m.size, baseline: bare,
		rows: []row{
			{name: bare, program: ceilingProgram, run: func(r *rig.Rig) (sample, error) { return bareStream(r, m) }},
			l.pushRow(ours, m, 1),
		},
		targets: []target{
			{"push's share of a bare quic-go stream", speedRatio(ours, bare), atLeast, 0.6, inPercent},
			{"the node's peak memory", highest(fetcherMemory, ours), atMost, doorMemory, inMiB},
			{"push's peak memory", highest(seederMemory, ours), atMost, doorMemory, inMiB},
		},
	}
}

func secondPush(l *lab) plan {
	const again = "tswap push, again"
	m := l.chosenModel()
	return plan{
		size: m.size, baseline: again, rows: []row{l.pushRow(again, m, 2)},
		targets: []target{{"bytes on the wire", highest(wireShare, again), atMost, 0.01, inPercent}},
	}
}

// pushRow pushes m into a fresh node some times, and measures the last.
func (l *lab) pushRow(name string, m *model, times int) row {
	added := sync.OnceValues(func() (string, error) { return l.rig.Tswap(rig.TswapOptions{}).Add(m.path, "--in-place") })
	return row{name: name, program: tswapProgram, run: func(r *rig.Rig) (s sample, err error) {
		want, err := added()
		if err != nil {
			return nil, err
		}
		var hosts [2]*rig.Host
		for i := 0; i < len(hosts) && l.network != nil; i++ {
			if hosts[i], err = r.Host(l.network, unlimited); err != nil {
				return nil, err
			}
		}
		receiver, sender := r.Tswap(rig.TswapOptions{Host: hosts[0]}), r.Tswap(rig.TswapOptions{Host: hosts[1]})
		if err := receiver.StartDaemon("--serve", "pipestream="+hosts[0].IP()+":0"); err != nil {
			return nil, err
		}
		door, err := receiver.Door("pipestream")
		for i := 0; i < times && err == nil; i++ {
			s, err = exchange{server: receiver.Daemon, upload: true, want: want, host: hosts[0], client: func() (*rig.Process, error) {
				return sender.StartThrough(door, "push", "-q", m.path, door.URL)
			}}.time(r, m)
		}
		if err != nil {
			return nil, err
		}
		out := r.Path("out")
		if _, err := receiver.Get(want, out); err != nil {
			return nil, err
		}
		if err := m.tree.Check(out); err != nil {
			return nil, fmt.Errorf("wrong output: %w", err)
		}
		return s, receiver.StopDaemon()
	}}
}
