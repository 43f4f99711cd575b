package main

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// shapesSuite is the main job's neighbours: other shapes of data, transport and demand.
var shapesSuite = suite{"shapes", []benchCase{
	{name: "add", title: "Import a model", chart: speed, plan: importing},
	{name: "quic", title: "Fetch over QUIC alone", chart: speed, plan: overQUIC},
	{name: "tiny-tensors", title: "Fetch a model of many 4 KiB tensors", chart: seconds, plan: tinyTensors},
	{name: "small-files", title: "Fetch a folder of many small files", chart: seconds, plan: smallFiles},
	{name: "crowd", title: "50 clients fetch from one seeder at once", chart: seconds, plan: crowd},
}}

func importing(l *lab) plan {
	const inPlace, stored, theirs, plainCopy = "tswap add --in-place", "tswap add", "tuned kubo's add", "a plain copy, synced"
	m := l.chosenModel()
	add := func(name string, t tool, after ...func()) row {
		return l.row(name, scene{fetcher: t, show: []metric{speed}}, func(tr *trial) (sample, error) {
			// Kubo's daemon only adds a copy over HTTP, so neither has one.
			n := tr.nodes[0]
			if err := tr.calm(m.size, m.path); err != nil {
				return nil, err
			}
			began := time.Now()
			ref, err := n.add(m.path)
			for _, step := range after {
				step()
			}
			elapsed := time.Since(began).Seconds()
			if err != nil {
				return nil, err
			}
			out := tr.rig.Path("out")
			return sample{seconds: elapsed, speed: float64(m.size) / elapsed}, cmp.Or(n.(exporter).export(ref, out), m.tree.Check(out))
		})
	}
	rows := []row{add(inPlace, defaultTswap), add(stored, tswap{stored: true}), add(theirs, tunedKubo)}
	rows = append(rows, row{plainCopy, ceilingProgram, func(r *rig.Rig) (sample, error) { return timeCopy(r, m) }})
	if runtime.GOOS == "linux" { // where a sync of everything waits for the disk
		// Kubo's add returns with its blocks still in memory. This row pays for the disk, as tswap does.
		rows = append(rows, add(theirs+", then sync", tunedKubo, rig.SyncDisks))
	}
	return plan{
		size: m.size, baseline: theirs, rows: rows,
		targets: []target{
			{"add --in-place, against tuned kubo", speedRatio(inPlace, theirs), atLeast, 3, inTimes},
			{"add, as a share of a plain synced copy", speedRatio(stored, plainCopy), atLeast, 0.6, inPercent},
		},
	}
}

func overQUIC(l *lab) plan {
	const bare, full = "bare libp2p QUIC streams", "the ceiling, over QUIC"
	m := l.chosenModel()
	get := func(name string, t tool, work func(*trial) (sample, error)) row {
		return l.row(name, scene{fetcher: t, seeders: []*seeder{l.seeder(t, unlimited, m)}}, work)
	}
	// Bare streams neither hash nor write, so there is no output to check. The
	// receiver fails unless every byte arrives.
	unchecked := func(t *trial) (sample, error) {
		j := t.download(m)
		j.check = func(node, string) error { return nil }
		return t.run(j)
	}
	return plan{
		size: m.size, baseline: bare,
		rows: []row{
			get(bare, ceiling{transport: rig.QUIC, bare: true}, unchecked),
			get(full, ceiling{transport: rig.QUIC}, fetch(m)),
			get(tswapRow, tswap{transport: rig.QUIC}, fetch(m)),
		},
		targets: []target{{"tswap's share of bare QUIC", speedRatio(tswapRow, bare), atLeast, 0.75, inPercent}},
	}
}

// scaled returns count at the default --size, and proportionally fewer under it.
func (l *lab) scaled(count int64) int { return int(max(count*min(l.options.size, 1<<30)>>30, 2)) }

func besideKubo(l *lab, m *model) plan {
	get := func(name string, t tool) row {
		return l.row(name, scene{fetcher: t, seeders: []*seeder{l.seeder(t, unlimited, m)}}, fetch(m))
	}
	return plan{
		size: m.size, baseline: kuboRow, rows: []row{get(tswapRow, defaultTswap), get(kuboRow, tunedKubo)},
		targets: []target{{"tswap, against tuned kubo", speedRatio(tswapRow, kuboRow), atLeast, 1, inTimes}},
	}
}

func tinyTensors(l *lab) plan {
	return besideKubo(l, l.generate(synth.Spec{Tensors: l.scaled(20_000), TensorSize: 4 << 10, Seed: 1}))
}

func smallFiles(l *lab) plan {
	root, random := l.rig.Path("files"), rand.NewChaCha8([32]byte{})
	for i := range l.scaled(5000) {
		l.try(func() error {
			dir, data := filepath.Join(root, fmt.Sprint(i%50)), make([]byte, 1<<10+i*7919%(15<<10))
			_, _ = random.Read(data)
			return cmp.Or(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, fmt.Sprint(i)), data, 0o644))
		})
	}
	return besideKubo(l, l.open(root))
}

func crowd(l *lab) plan {
	const one, all, clients = "tswap, one client", "tswap, 50 clients", 50
	m := l.generate(l.spec(8))
	ours, top := l.seeder(defaultTswap, unlimited, m), l.seeder(ceiling{}, unlimited, m)
	get := func(name string, t tool, fetchers int, from *seeder) row {
		return l.row(name, scene{fetcher: t, fetchers: fetchers, seeders: []*seeder{from}, show: []metric{seederCPU, seederMemory}}, fetch(m))
	}
	return plan{
		size: m.size,
		rows: []row{
			get(one, defaultTswap, 1, ours), get(all, defaultTswap, clients, ours),
			// These show how the machine itself scales.
			get("the ceiling, one client", ceiling{}, 1, top), get("the ceiling, 50 clients", ceiling{}, clients, top),
		},
		targets: []target{
			{"their speed together, against one's", speedRatio(all, one).over(1.0 / clients), atLeast, 0.7, inPercent},
			{"the seeder's peak memory", highest(seederMemory, all), atMost, 400 << 20, inMiB},
		},
	}
}
