package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// bytesSuite shows how little has to cross the link.
var bytesSuite = suite{"bytes", []benchCase{
	{name: "layer", title: "Fetch one layer's tensors", networked: true, chart: wireBytes, plan: oneLayer},
	{name: "retrained", title: "Fetch the next version: one layer retrained", networked: true, chart: wireBytes, plan: retrained},
	{name: "step", title: "Fetch the next version: 1% of weights moved by one unit", networked: true, chart: wireBytes, plan: trainingStep},
	{name: "fine-tune", title: "Fetch the next version: every weight fine-tuned", networked: true, chart: wireBytes, plan: fineTune},
	{name: "slow-link", title: "Fetch BF16 over 200 Mbit/s", networked: true, chart: seconds, plan: slowLink},
	{name: "auto", title: "Compression settings on loopback", chart: speed, plan: autoCompression},
	{name: "minilm", title: "Compress the real all-MiniLM-L6-v2", networked: true, chart: wireShare, plan: miniLM},
}}

const (
	tswapRow = "tswap"
	plainRow = "tswap, compression off"
	kuboRow  = "tuned kubo"
	pinRow   = "tuned kubo's pin add"

	chosenLayer = synth.Layers / 2
)

// pair makes a row in which a tool fetches from its own kind, and bytes are counted.
func (l *lab) pair(name string, t tool, uplink int64, work func(*trial) (sample, error), models ...*model) row {
	return l.row(name, scene{
		fetcher: t, seeders: []*seeder{l.seeder(t, uplink, models...)},
		show: []metric{wireBytes, wireShare, fetcherCPU, seederCPU},
	}, work)
}

// layerTarget allows a layer's own size, 2% more, and 1 MiB. It holds with
// compression off too, which could otherwise hide blocks fetched in vain.
func layerTarget(spec synth.Spec) target {
	size := float64(spec.LayerSize(chosenLayer))
	name := fmt.Sprintf("tswap's wire bytes for a layer of %s", inMiB.format(size))
	return target{name, highest(wireBytes, tswapRow, plainRow), atMost, 1.02*size + 1<<20, inMiB}
}

func oneLayer(l *lab) plan {
	spec, prefix := l.spec(1), synth.LayerPrefix(chosenLayer)
	m := l.generate(spec)
	byName := func(t *trial) (sample, error) {
		j := t.download(m, "--tensor", prefix+"*")
		j.check = func(_ node, out string) error { return rig.CheckTensors(out, m.path, prefix) }
		return t.run(j)
	}
	// Kubo knows no tensors, so it is told where the layer lies, at no cost.
	span := rig.Tensor{Offset: math.MaxInt64, Size: spec.LayerSize(chosenLayer)}
	l.try(func() error {
		tensors, err := rig.ReadTensors(m.path)
		for name, t := range tensors {
			if strings.HasPrefix(name, prefix) {
				span.Offset = min(span.Offset, t.Offset)
			}
		}
		return err
	})
	byRange := func(t *trial) (sample, error) {
		return t.run(job{
			size: m.size,
			start: func(n node, out string) (*rig.Process, error) {
				return n.(kuboNode).StartInto(out, "cat", t.ref(m), "--progress=false",
					"--offset", strconv.FormatInt(span.Offset, 10), "--length", strconv.FormatInt(span.Size, 10))
			},
			check: func(_ node, out string) error { return checkRange(out, m.path, span) },
		})
	}
	return plan{
		size: m.size, baseline: kuboRow + ", given the range",
		rows: []row{
			l.pair(tswapRow, defaultTswap, unlimited, byName, m),
			l.pair(plainRow, plainTswap, unlimited, byName, m),
			l.pair(kuboRow+", given the range", tunedKubo, unlimited, byRange, m),
		},
		targets: []target{layerTarget(spec)},
	}
}

func checkRange(out, original string, span rig.Tensor) error {
	want, err := span.Read(original)
	if err != nil {
		return err
	}
	got, err := os.ReadFile(out)
	if err == nil && !bytes.Equal(got, want) {
		return errors.New("the range differs from the original")
	}
	return err
}

// update makes a row that fetches old off the clock, and then next.
func (l *lab) update(name string, t tool, old, next *model, withBase bool) row {
	return l.pair(name, t, unlimited, func(t *trial) (sample, error) {
		if _, err := t.time(t.download(old)); err != nil {
			return nil, err
		}
		if withBase {
			return t.run(t.download(next, "--base", t.ref(old)))
		}
		return t.run(t.download(next))
	}, old, next)
}

func retrained(l *lab) plan {
	spec := l.spec(1)
	old := l.generate(spec)
	spec.Retrained = []int{chosenLayer}
	next := l.generate(spec)
	return plan{
		size: next.size, baseline: kuboRow,
		rows: []row{
			l.update(tswapRow, defaultTswap, old, next, false),
			l.update(plainRow, plainTswap, old, next, false),
			// Cutting by content is kubo's answer to a header that grows.
			l.update(kuboRow+" with buzhash", kubo{tuned: true, chunker: "buzhash"}, old, next, false),
			l.update(kuboRow, tunedKubo, old, next, false),
		},
		targets: []target{layerTarget(spec)},
	}
}

// delta compares ways to fetch a version in which every block has changed.
func (l *lab) delta(change func(*synth.Spec), targets ...target) plan {
	spec := l.spec(1)
	old := l.generate(spec)
	change(&spec)
	next := l.generate(spec)
	return plan{
		size: next.size, baseline: kuboRow, targets: targets,
		rows: []row{l.update(tswapRow, defaultTswap, old, next, true), l.update(kuboRow, tunedKubo, old, next, false)},
	}
}

func trainingStep(l *lab) plan {
	return l.delta(func(s *synth.Spec) { s.Nudged = 0.01 },
		target{"tswap's wire bytes with --base", median(tswapRow, wireShare), atMost, 0.015, inPercent})
}

func fineTune(l *lab) plan { return l.delta(func(s *synth.Spec) { s.FineTune = 0.02 }) }

func slowLink(l *lab) plan {
	const link = 200 * mbit
	m := l.generate(l.spec(4))
	plainTime := 8 * float64(m.size) / link
	sooner := func(r results) float64 { return plainTime / median(tswapRow, seconds)(r) }
	return plan{
		size: m.size, baseline: kuboRow,
		rows: []row{
			l.pair(tswapRow, defaultTswap, link, fetch(m), m),
			l.pair(plainRow, plainTswap, link, fetch(m), m),
			l.pair(kuboRow, tunedKubo, link, fetch(m), m),
		},
		targets: []target{
			{"tswap's wire bytes", median(tswapRow, wireShare), atMost, 0.69, inPercent},
			{"tswap's speed, against the plain file at line rate", sooner, atLeast, 1.35, inTimes},
		},
	}
}

func autoCompression(l *lab) plan {
	m := l.chosenModel()
	p := plan{
		size: m.size, baseline: plainRow,
		targets: []target{{"time in automatic mode, against off",
			timeRatio("tswap, compression auto", plainRow), atMost, 1.05, inTimes}},
	}
	for _, mode := range []string{"auto", "off", "on"} {
		t := tswap{compression: mode}
		s := scene{fetcher: t, seeders: []*seeder{l.seeder(t, unlimited, m)}}
		p.rows = append(p.rows, l.row("tswap, compression "+mode, s, fetch(m)))
	}
	return p
}

func miniLM(l *lab) plan {
	var original string
	cast := l.rig.Path("bf16.safetensors")
	l.try(func() error {
		dir, err := rig.MiniLM(l.ctx)
		if err != nil {
			return err
		}
		original = filepath.Join(dir, "model.safetensors")
		return castToBF16(original, cast)
	})
	f32, bf16, compressing := l.open(original), l.open(cast), tswap{compression: "on"}
	return plan{size: f32.size, rows: []row{
		l.pair("tswap, F32 as published", compressing, unlimited, fetch(f32), f32),
		l.pair("tswap, cast to BF16", compressing, unlimited, fetch(bf16), bf16),
		l.pair(kuboRow+", F32 as published", tunedKubo, unlimited, fetch(f32), f32),
	}}
}

// castToBF16 copies a safetensors file, with its F32 tensors rounded as PyTorch does.
func castToBF16(from, to string) error {
	tensors, err := rig.ReadTensors(from)
	if err != nil {
		return err
	}
	var cast []synth.Tensor
	for _, name := range slices.Sorted(maps.Keys(tensors)) {
		t := synth.Tensor{Name: name, DType: tensors[name].DType, Shape: tensors[name].Shape}
		if t.Data, err = tensors[name].Read(from); err != nil {
			return err
		}
		if t.DType == "F32" {
			t.DType, t.Data = "BF16", roundToBF16(t.Data)
		}
		cast = append(cast, t)
	}
	return os.WriteFile(to, synth.Safetensors(cast...), 0o644)
}

// roundToBF16 rounds finite floats to the nearest BF16, and ties to the even one.
func roundToBF16(f32 []byte) []byte {
	bf16 := make([]byte, 0, len(f32)/2)
	for word := range slices.Chunk(f32, 4) {
		bits := binary.LittleEndian.Uint32(word)
		bf16 = binary.LittleEndian.AppendUint16(bf16, uint16((bits+0x7fff+bits>>16&1)>>16))
	}
	return bf16
}
