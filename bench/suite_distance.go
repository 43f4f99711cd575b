package main

import (
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// distanceSuite is the main job over long links, whose packets are really delayed and lost.
var distanceSuite = suite{"distance", []benchCase{
	{name: "long", title: "Fetch over 1 Gbit/s with a 100 ms round trip", networked: true, chart: speed, plan: longLink},
	{name: "lossy", title: "Fetch over 200 Mbit/s with a 100 ms round trip and 0.1% loss", networked: true, chart: speed, plan: lossyLink},
	{name: "lossy-bbr", title: "The same lossy link, where a program may choose BBR", networked: true, chart: speed, plan: lossyLinkWithBBR},
	{name: "per-flow", title: "Fetch over 400 Mbit/s that gives each flow 50, with compression off", networked: true, chart: speed, plan: cappedFlows},
	{name: "virtual", title: "Fetch over 10 Gbit/s with a 100 ms round trip, in virtual time", chart: speed, plan: virtualLink},
}}

const (
	aria2Row = "aria2, 16 connections"
	// slowRowLimit is how long a tool with one connection is given. Some would need a
	// quarter of an hour.
	slowRowLimit = 20 * time.Second
)

var (
	lossy      = rig.Link{Rate: 200 * mbit, RoundTrip: 100 * time.Millisecond, Loss: 0.001}
	farMetrics = []metric{speed, steadyRate, fetchedShare, fetcherCPU, seederCPU, fetcherMemory, seederMemory}
)

// overLink is a plan in which ours fetch m over link, beside the other tools.
func overLink(l *lab, link rig.Link, m *model, ours ...rival) plan {
	p := plan{size: m.size, baseline: aria2Row}
	add := func(r rival, limit time.Duration) {
		s := scene{fetcher: r.tool, seeders: []*seeder{l.seeder(r.tool, unlimited, m)}, link: &link, limit: limit, show: farMetrics}
		p.rows = append(p.rows, l.row(r.name, s, fetch(m)))
	}
	var names []string
	for _, r := range ours {
		add(r, 0)
		names = append(names, r.name)
	}
	add(rival{aria2Row, aria2{}}, 0)
	if !link.AnyCongestion { // which none of them would choose
		add(rival{"rsync over ssh", rsync{l.rig.Path("key")}}, slowRowLimit)
		add(rival{"libtorrent", libtorrent{}}, slowRowLimit)
		add(kuboGet, slowRowLimit)
	}
	const memoryBudget = 256 << 20
	p.targets = []target{
		{"tswap's peak memory, fetching", highest(fetcherMemory, names...), atMost, memoryBudget, inMiB},
		{"tswap's peak memory, seeding", highest(seederMemory, names...), atMost, memoryBudget, inMiB},
	}
	return p
}

// first puts targets before those that the plan has.
func (p plan) first(targets ...target) plan {
	p.targets = append(targets, p.targets...)
	return p
}

// Each seeder listens on TCP and QUIC, as by default. The fetcher is given one address.
var (
	firstByTCP  = tswap{allTransports: true}
	firstByQUIC = tswap{allTransports: true, transport: rig.QUIC}
)

func longLink(l *lab) plan {
	link := rig.Link{Rate: 1000 * mbit, RoundTrip: 100 * time.Millisecond}
	return overLink(l, link, l.generate(l.spec(1)), rival{tswapRow, firstByTCP}).first(
		target{"tswap, against aria2", speedRatio(tswapRow, aria2Row), atLeast, 1, inTimes})
}

func lossyLink(l *lab) plan {
	const byTCP, byQUIC = "tswap, first contact by TCP", "tswap, first contact by QUIC"
	return overLink(l, lossy, l.generate(l.spec(4)), rival{byTCP, firstByTCP}, rival{byQUIC, firstByQUIC}).first(
		target{"tswap by TCP, against aria2", speedRatio(byTCP, aria2Row), atLeast, 1.2, inTimes},
		target{"tswap by QUIC, against aria2", speedRatio(byQUIC, aria2Row), atLeast, 1.2, inTimes})
}

func lossyLinkWithBBR(l *lab) plan {
	link := lossy
	link.AnyCongestion = true
	return overLink(l, link, l.generate(l.spec(4)), rival{tswapRow, firstByTCP}).first(
		target{"tswap's speed, against the plain file at line rate", median(tswapRow, speed).over(float64(link.Rate) / 8), atLeast, 1, inTimes})
}

func cappedFlows(l *lab) plan {
	link := rig.Link{Rate: 400 * mbit, FlowRate: 50 * mbit, RoundTrip: 20 * time.Millisecond}
	plain := firstByTCP
	plain.compression = "off"
	return overLink(l, link, l.generate(l.spec(2)), rival{tswapRow, plain}).first(
		target{"tswap's share of the link, once under way", median(tswapRow, steadyRate).over(float64(link.Rate)), atLeast, 0.85, inPercent})
}

// virtualLink moves 8 times --size, up to the 32 GiB that a model there can hold.
func virtualLink(l *lab) plan {
	size := min(8*l.options.size, 32<<30)
	return plan{size: size, rows: []row{virtualRow(tswapRow, size)}, targets: []target{
		{"tswap's share of the link, once under way", median(tswapRow, steadyRate).over(fastLink.Rate), atLeast, 0.9, inPercent},
	}}
}
