package main

import (
	"errors"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// swarmSuite has several peers, distance and competing fetches. Compression is
// off throughout, so that each figure shows the scheduling alone.
var swarmSuite = suite{"swarm", []benchCase{
	{name: "seeders", title: "Fetch from 4 seeders of 200 Mbit/s each", networked: true, chart: speed, plan: fourSeeders},
	{name: "straggler", title: "Fetch from a seeder of 1 Gbit/s, and one of 20 Mbit/s", networked: true, chart: seconds, plan: straggler},
	{name: "fleet", title: "Feed 8 nodes from one origin of 200 Mbit/s", networked: true, chart: seconds, plan: fleet},
	{name: "distance", title: "Fetch over 1 Gbit/s with a 100 ms round trip", networked: true, chart: steadyRate, plan: longLink},
	{name: "urgent", title: "Fetch an urgent tensor over 200 Mbit/s", networked: true, chart: seconds, plan: urgent},
}}

// A rival is a tool under the name that its rows start with.
type rival struct {
	name string
	tool tool
}

var (
	tswapAlone = rival{tswapRow, plainTswap}
	// A daemon can feed others, and run two fetches.
	tswapDaemon = rival{tswapRow, tswap{compression: "off", resident: true}}

	// No one way is kubo's best everywhere: `pin add` keeps more peers and
	// longer links busy, and stock queues put less behind a slow link.
	kuboGet   = rival{kuboRow, tunedKubo}
	kuboPin   = rival{pinRow, pinningKubo}
	kuboStock = rival{"stock kubo", stockKubo}
)

// duplicatesTarget counts all that was received beyond the model as duplicates,
// headers too: the kernel's counters cannot tell them apart.
func duplicatesTarget(row string) target {
	return target{"tswap's duplicate bytes, with all overhead", median(row, excessShare), atMost, 0.01, inPercent}
}

func fourSeeders(l *lab) plan {
	const count, link = 4, 200 * mbit
	m := l.generate(l.spec(1))
	p := plan{size: m.size, baseline: kuboRow, targets: []target{
		{"tswap's share of the links' sum", median(tswapRow, speed).over(count * link / 8), atLeast, 0.9, inPercent},
		duplicatesTarget(tswapRow),
	}}
	for _, r := range []rival{tswapAlone, kuboGet, kuboPin} {
		s := scene{fetcher: r.tool, show: []metric{speed, excessShare, fetcherCPU, fetcherMemory}}
		for range count {
			s.seeders = append(s.seeders, l.seeder(r.tool, link, m))
		}
		p.rows = append(p.rows, l.row(r.name, s, fetch(m)))
	}
	return p
}

func straggler(l *lab) plan {
	const link, alone, both = 1000 * mbit, ", fast alone", ", fast and slow"
	m := l.generate(l.spec(1))
	p := plan{size: m.size, baseline: kuboRow + both, targets: []target{
		{"tswap's time with both, against the fast one alone", timeRatio(tswapRow+both, tswapRow+alone), atMost, 1.05, inTimes},
	}}
	for _, r := range []rival{tswapAlone, kuboGet, kuboStock} {
		fast, slow := l.seeder(r.tool, link, m), l.seeder(r.tool, link/50, m)
		show := []metric{speed, excessShare}
		p.rows = append(p.rows,
			l.row(r.name+alone, scene{fetcher: r.tool, seeders: []*seeder{fast}, show: show}, fetch(m)),
			// The slow one is named first, so that the order of the flags is no help.
			l.row(r.name+both, scene{fetcher: r.tool, seeders: []*seeder{slow, fast}, show: show}, fetch(m)))
	}
	return p
}

func fleet(l *lab) plan {
	const one, all = ", one node", ", 8 nodes"
	m := l.generate(l.spec(4))
	p := plan{size: m.size, baseline: kuboRow + all, targets: []target{
		{"copies that tswap's origin sends", median(tswapRow+all, seederCopies), atMost, 1.5, inTimes},
		{"tswap's time for all, against one", timeRatio(tswapRow+all, tswapRow+one), atMost, 2, inTimes},
		duplicatesTarget(tswapRow + all),
	}}
	for _, r := range []rival{tswapDaemon, kuboGet, kuboPin} {
		s := scene{
			fetcher: r.tool, seeders: []*seeder{l.seeder(r.tool, 200*mbit, m)},
			show: []metric{seederCopies, excessShare, fetcherCPU, seederCPU},
		}
		p.rows = append(p.rows, l.row(r.name+one, s, fetch(m)))
		s.fetchers = 8
		p.rows = append(p.rows, l.row(r.name+all, s, fetch(m)))
	}
	return p
}

func longLink(l *lab) plan {
	const link = 1000 * mbit
	m := l.generate(l.spec(2))
	p := plan{size: m.size, baseline: kuboRow, targets: []target{
		{"tswap's share of the link, once under way", median(tswapRow, steadyRate).over(link), atLeast, 0.8, inPercent},
	}}
	// The ceiling shows what the link and its delay can carry.
	for _, r := range []rival{{"the ceiling", ceiling{}}, tswapAlone, kuboGet, kuboPin} {
		p.rows = append(p.rows, l.row(r.name, scene{
			fetcher: r.tool, seeders: []*seeder{l.seeder(r.tool, link, m)}, roundTrip: 100 * time.Millisecond,
			show: []metric{speed, steadyRate, fetcherMemory, seederMemory},
		}, fetch(m)))
	}
	return p
}

// urgent has fixed sizes: the bulk must outlast the tensor many times over.
func urgent(l *lab) plan {
	const idle, busy = ", idle link", ", behind a bulk fetch"
	tensor := l.generate(synth.Spec{Tensors: 1, TensorSize: 8 << 20, Seed: 2})
	bulk := l.generate(synth.Spec{Size: 192 << 20, Seed: 1})
	p := plan{size: tensor.size, baseline: kuboRow + busy, targets: []target{
		{"tswap's time behind the bulk, against idle", timeRatio(tswapRow+busy, tswapRow+idle), atMost, 3, inTimes},
	}}
	for _, r := range []rival{tswapDaemon, kuboGet, kuboStock} {
		var flags []string // Kubo has no way to say that a fetch is urgent.
		if r.tool.program() == tswapProgram {
			flags = []string{"--priority", "300", "--deadline", "1s"}
		}
		s := scene{fetcher: r.tool, seeders: []*seeder{l.seeder(r.tool, 200*mbit, bulk, tensor)}, show: []metric{}}
		p.rows = append(p.rows,
			l.row(r.name+idle, s, fetch(tensor, flags...)),
			l.row(r.name+busy, s, func(t *trial) (sample, error) { return t.behind(bulk, t.download(tensor, flags...)) }))
	}
	return p
}

// behind times a job that starts when a quarter of bulk has arrived.
func (t *trial) behind(bulk *model, j job) (sample, error) {
	if err := t.calm(bulk.size); err != nil {
		return nil, err
	}
	out := t.rig.Path("bulk")
	background, err := t.nodes[0].get(t.ref(bulk), out)
	if err != nil {
		return nil, err
	}
	for arrived := (rig.Traffic{}); arrived.Received < bulk.size/4; {
		select {
		case <-background.Done():
			_, err := background.Wait()
			return nil, errors.Join(errors.New("the bulk fetch ended before it had filled the link"), err)
		case <-time.After(linkSamplePeriod):
		}
		if arrived, err = t.hosts[0].Traffic(); err != nil {
			return nil, err
		}
	}
	s, err := t.time(j)
	if err != nil {
		return nil, err
	}
	if _, err := background.Wait(); err != nil {
		return nil, err
	}
	return s, bulk.tree.Check(out)
}
