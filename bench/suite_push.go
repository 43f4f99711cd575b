package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// pushSuite sends a model into a node through the PipeStream door. In its tables
// the node is the fetcher, and `tswap push` the seeder.
var pushSuite = suite{"push", []benchCase{
	{name: "pipestream", title: "Push a model into a node over loopback", chart: speed, plan: firstPush},
	{name: "repush", title: "Push a model that the node holds", networked: true, chart: wireBytes, plan: secondPush},
}}

func firstPush(l *lab) plan {
	const (
		ours, bare   = "tswap push", "a bare quic-go stream"
		memoryBudget = 200 << 20
	)
	m := l.chosenModel()
	return plan{
		size: m.size, baseline: bare,
		rows: []row{
			{name: bare, program: ceilingProgram, run: func(r *rig.Rig) (sample, error) { return bareStream(r, m) }},
			l.pushRow(ours, m, 1),
		},
		targets: []target{
			{"push's share of a bare quic-go stream", speedRatio(ours, bare), atLeast, 0.6, inPercent},
			{"the node's peak memory", highest(fetcherMemory, ours), atMost, memoryBudget, inMiB},
			{"push's peak memory", highest(seederMemory, ours), atMost, memoryBudget, inMiB},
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
			s, err = timeSending(r, m, receiver.Daemon, hosts[0], want, func() (*rig.Process, error) {
				return sender.StartThrough(door, "push", "-q", m.path, door.URL)
			})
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

func bareStream(r *rig.Rig, m *model) (sample, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	taker, err := r.Start(rig.Command{Args: []string{self, quicCommand, "take", "127.0.0.1:0"}})
	if err != nil {
		return nil, err
	}
	address, err := taker.Line(":")
	if err != nil {
		return nil, err
	}
	args := []string{self, quicCommand, "give", address}
	for name, entry := range m.tree {
		if !entry.Folder {
			args = append(args, filepath.Join(m.path, name))
		}
	}
	return timeSending(r, m, taker, nil, strconv.FormatInt(m.size, 10), func() (*rig.Process, error) {
		return r.Start(rig.Command{Args: args})
	})
}

// timeSending times a sender, which must print want, from a calm start. host is the
// receiver's, if its bytes are to be counted.
func timeSending(r *rig.Rig, m *model, receiver *rig.Process, host *rig.Host, want string, start func() (*rig.Process, error)) (sample, error) {
	calming := &trial{rig: r, nodes: []node{&ceilingNode{server: receiver}}}
	if err := calming.calm(m.size); err != nil {
		return nil, err
	}
	traffic := func() (int64, error) {
		if host == nil {
			return 0, nil
		}
		t, err := host.Traffic()
		return t.Sent + t.Received, err
	}
	before, err := traffic()
	if err != nil {
		return nil, err
	}
	receiverUsage := rig.Meter(receiver)
	defer receiverUsage()
	began := time.Now()
	sender, err := start()
	if err != nil {
		return nil, err
	}
	senderUsage := rig.Meter(sender)
	defer senderUsage()
	got, err := sender.Wait()
	elapsed := time.Since(began).Seconds()
	if err != nil {
		return nil, err
	}
	if got = strings.TrimSpace(got); got != want {
		return nil, fmt.Errorf("the sender printed %q, not %q", got, want)
	}
	s := sample{seconds: elapsed, speed: float64(m.size) / elapsed}
	if in, out := receiverUsage(), senderUsage(); in.PeakAnon > 0 {
		s[fetcherCPU], s[fetcherMemory] = in.CPU.Seconds(), float64(in.PeakAnon)
		s[seederCPU], s[seederMemory] = out.CPU.Seconds(), float64(out.PeakAnon)
	}
	after, err := traffic()
	if host != nil {
		s[wireBytes], s[wireShare] = float64(after-before), float64(after-before)/float64(m.size)
	}
	return s, err
}
