package main

import "github.com/tensorswap/tswap/internal/rig"

var aqueductCases = []benchCase{{name: "aqueduct", title: "Pull a model through the Aqueduct door", chart: speed, plan: aqueductPlan}}

func aqueductPlan(l *lab) plan {
	const (
		ours, bare   = "tswap pull", "a bare quic-go stream"
		memoryBudget = 200 << 20
	)
	m := l.chosenModel()
	return plan{
		size: m.size, baseline: bare,
		rows: []row{
			{name: bare, program: ceilingProgram, run: func(r *rig.Rig) (sample, error) { return bareStream(r, m) }},
			{name: ours, program: tswapProgram, run: func(r *rig.Rig) (sample, error) { return textDoorPull(r, m, "aqueduct") }},
		},
		targets: []target{
			{"pull's share of a bare quic-go stream", speedRatio(ours, bare), atLeast, 0.75, inPercent},
			{"pull's peak memory", highest(fetcherMemory, ours), atMost, memoryBudget, inMiB},
			{"the node's peak memory", highest(seederMemory, ours), atMost, memoryBudget, inMiB},
		},
	}
}
