package main

import (
	"fmt"

	"github.com/tensorswap/tswap/internal/rig"
)

// pullSuite takes a model out of a node through each door, beside the barest
// transport of that door's kind.
var pullSuite = suite{"pull", []benchCase{
	{name: "aqueduct", title: "Pull a model through the Aqueduct door", chart: speed, plan: func(l *lab) plan {
		return pullPlan(l.chosenModel(), "aqueduct", bareStreamRow, bareStream, 0.75)
	}},
	{name: "pimp", title: "Pull a model through the PIMP door", chart: speed, plan: func(l *lab) plan {
		return pullPlan(l.generate(l.spec(4)), "pimp", bareJSONRow, bareJSON, 0.5)
	}},
	{name: "ocapn", title: "Pull a model through the OCapN door", chart: speed, plan: func(l *lab) plan {
		return pullPlan(l.generate(l.spec(4)), "ocapn", bareJSONRow, bareJSON, 0.5)
	}},
}}

// pullPlan holds a door to a share of the speed of the row named bare.
func pullPlan(m *model, protocol, bare string, runBare func(*rig.Rig, *model) (sample, error), share float64) plan {
	const ours = "tswap pull"
	return plan{
		size: m.size, baseline: bare,
		rows: []row{
			{name: bare, program: ceilingProgram, run: func(r *rig.Rig) (sample, error) { return runBare(r, m) }},
			{name: ours, program: tswapProgram, run: func(r *rig.Rig) (sample, error) { return pull(r, m, protocol) }},
		},
		targets: []target{
			{"pull's share of " + bare, speedRatio(ours, bare), atLeast, share, inPercent},
			{"pull's peak memory", highest(fetcherMemory, ours), atMost, doorMemory, inMiB},
			{"the node's peak memory", highest(seederMemory, ours), atMost, doorMemory, inMiB},
		},
	}
}

func pull(r *rig.Rig, m *model, protocol string) (sample, error) {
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
	s, err := exchange{server: server.Daemon, client: func() (*rig.Process, error) {
		return client.StartThrough(door, "pull", door.URL, root, "-o", out)
	}}.time(r, m)
	if err != nil {
		return nil, err
	}
	if err := m.tree.Check(out); err != nil {
		return nil, fmt.Errorf("wrong output: %w", err)
	}
	return s, server.StopDaemon()
}
