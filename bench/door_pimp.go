package main

import (
	"fmt"
	"os"
	"strconv"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

var pimpCases = []benchCase{{name: "pimp", title: "Pull a model through the PIMP door", chart: speed, plan: textDoorPlan("pimp")}}

// textDoorPlan holds a door that speaks text against bare base64 JSON.
func textDoorPlan(protocol string) func(*lab) plan {
	const (
		ours, bare   = "tswap pull", "base64 JSON over bare TLS"
		memoryBudget = 200 << 20
	)
	return func(l *lab) plan {
		m := l.generate(l.spec(4))
		return plan{
			size: m.size, baseline: bare,
			rows: []row{
				{name: bare, program: ceilingProgram, run: func(r *rig.Rig) (sample, error) { return bareJSON(r, m) }},
				{name: ours, program: tswapProgram, run: func(r *rig.Rig) (sample, error) { return textDoorPull(r, m, protocol) }},
			},
			targets: []target{
				{"pull's share of base64 JSON over bare TLS", speedRatio(ours, bare), atLeast, 0.5, inPercent},
				{"pull's peak memory", highest(fetcherMemory, ours), atMost, memoryBudget, inMiB},
				{"the node's peak memory", highest(seederMemory, ours), atMost, memoryBudget, inMiB},
			},
		}
	}
}

func textDoorPull(r *rig.Rig, m *model, protocol string) (sample, error) {
	server, client, out := r.Tswap(rig.TswapOptions{}), r.Tswap(rig.TswapOptions{}), r.Path("out")
	root, err := server.Add(m.path, "--in-place")
	if err == nil {
		err = server.StartDaemon("--serve", protocol+"=127.0.0.1:0")
	}
	if err != nil {
		return nil, err
	}
	door, err := server.Door(protocol)
	if err != nil {
		return nil, err
	}
	s, _, err := timeTextPull(r, m, server.Daemon, func() (*rig.Process, error) {
		return client.StartThrough(door, "pull", door.URL, root, "-o", out)
	})
	if err != nil {
		return nil, err
	}
	if err := m.tree.Check(out); err != nil {
		return nil, fmt.Errorf("wrong output: %w", err)
	}
	return s, server.StopDaemon()
}

func bareJSON(r *rig.Rig, m *model) (sample, error) {
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	giver, err := r.Start(rig.Command{Args: []string{self, jsonCommand, "give", m.path}})
	if err != nil {
		return nil, err
	}
	address, err := giver.Line(":")
	if err != nil {
		return nil, err
	}
	s, said, err := timeTextPull(r, m, giver, func() (*rig.Process, error) {
		return r.Start(rig.Command{Args: []string{self, jsonCommand, "take", address}})
	})
	if err == nil && said != strconv.FormatInt(m.size, 10) {
		err = fmt.Errorf("the other end counted %q bytes, not %d", said, m.size)
	}
	return s, err
}

// timeTextPull times a client from a calm start, and returns what it printed.
func timeTextPull(r *rig.Rig, m *model, server *rig.Process, start func() (*rig.Process, error)) (sample, string, error) {
	calming := &trial{rig: r, nodes: []node{&ceilingNode{server: server}}}
	if err := calming.calm(m.size); err != nil {
		return nil, "", err
	}
	serverUsage := rig.Meter(server)
	defer serverUsage()
	began := time.Now()
	client, err := start()
	if err != nil {
		return nil, "", err
	}
	clientUsage := rig.Meter(client)
	defer clientUsage()
	said, err := client.Wait()
	elapsed := time.Since(began).Seconds()
	s := sample{seconds: elapsed, speed: float64(m.size) / elapsed}
	if in, out := clientUsage(), serverUsage(); in.PeakAnon > 0 {
		s[fetcherCPU], s[fetcherMemory] = in.CPU.Seconds(), float64(in.PeakAnon)
		s[seederCPU], s[seederMemory] = out.CPU.Seconds(), float64(out.PeakAnon)
	}
	return s, said, err
}
