package main

import (
	"context"
	"fmt"
	"sync"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// releaseSuite holds this checkout to the last release, where neither needs more than one connection.
var releaseSuite = suite{"release", []benchCase{
	{name: "release-large", title: "Fetch over loopback, beside the last release", chart: speed, plan: func(l *lab) plan {
		return besideRelease(l, l.spec(1), 1)
	}},
	{name: "release-small", title: fmt.Sprintf("Fetch over loopback %d times, beside the last release", smallFetches), chart: seconds, plan: func(l *lab) plan {
		return besideRelease(l, synth.Spec{Size: 1 << 20, Seed: 1}, smallFetches)
	}},
}}

// smallFetches is enough for a seeder's CPU time to span many ticks of the system's clock.
const smallFetches = 50

// besideRelease is a plan in which so many fetchers, one after another, get a model.
func besideRelease(l *lab, spec synth.Spec, fetchers int) plan {
	const lastRelease = "the last release"
	m := l.generate(spec)
	build := sync.OnceValues(func() (string, error) { return buildLastRelease(l.ctx) })
	p := plan{size: m.size, baseline: lastRelease}
	for _, r := range []rival{{tswapRow, defaultTswap}, {lastRelease, released{build}}} {
		s := scene{fetcher: r.tool, fetchers: fetchers, seeders: []*seeder{l.seeder(r.tool, unlimited, m)}, show: []metric{speed, fetcherCPU, seederCPU}}
		p.rows = append(p.rows, l.row(r.name, s, func(t *trial) (sample, error) { return t.runInTurn(t.download(m)) }))
	}
	for _, c := range []struct {
		name   string
		metric metric
	}{{"time", seconds}, {"the fetcher's CPU time", fetcherCPU}, {"the seeder's CPU time", seederCPU}} {
		ratio := func(r results) float64 { return median(tswapRow, c.metric)(r) / median(lastRelease, c.metric)(r) }
		p.targets = append(p.targets, target{c.name + ", against the release's", ratio, atMost, 1.05, inTimes})
	}
	return p
}

// runInTurn runs the job on one fetcher after another, from one calm start, and adds up the times.
func (t *trial) runInTurn(j job) (sample, error) {
	if err := t.calm(j.size); err != nil {
		return nil, err
	}
	total := sample{}
	for _, n := range t.nodes {
		alone := *t
		alone.nodes = []node{n}
		s, err := alone.time(j)
		if err != nil {
			return nil, err
		}
		for _, m := range []metric{seconds, fetcherCPU, seederCPU} {
			total[m] += s[m]
		}
	}
	total[speed] = float64(j.size) * float64(len(t.nodes)) / total[seconds]
	return total, nil
}

// released is the last release of tswap, with its defaults.
type released struct {
	build func() (path string, err error)
}

func (released) program() program { return otherProgram }

func (t released) node(r *rig.Rig, host *rig.Host) (node, error) {
	path, err := t.build()
	if err != nil {
		return nil, err
	}
	return &tswapNode{Tswap: r.Tswap(rig.TswapOptions{Host: host}).With(path)}, nil
}

func buildLastRelease(ctx context.Context) (string, error) {
	releases, err := rig.Releases(ctx)
	if err != nil {
		return "", err
	}
	return releases[len(releases)-1].Build(ctx)
}
