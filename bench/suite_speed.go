package main

// speedSuite is the main job: one model, from one seeder, on loopback.
var speedSuite = suite{"speed", []benchCase{
	{name: "loopback", title: "Fetch a model over loopback", chart: speed, plan: loopback},
}}

func loopback(l *lab) plan {
	const (
		ours         = "tswap from tswap"
		oursStored   = "tswap from tswap's store"
		oursStock    = "tswap from stock kubo"
		oursTuned    = "tswap from tuned kubo"
		stock        = "stock kubo from stock kubo"
		tuned        = "tuned kubo from tuned kubo"
		stockFromUs  = "stock kubo from tswap"
		tunedFromUs  = "tuned kubo from tswap"
		oursPin      = "tswap's pin add, no output file"
		tunedPin     = pinRow + ", no output file"
		top          = "the ceiling"
		memoryBudget = 200 << 20
	)
	m := l.chosenModel()
	seed := func(t tool) *seeder { return l.seeder(t, unlimited, m) }
	get := func(name string, fetcher tool, from *seeder) row {
		return l.row(name, scene{fetcher: fetcher, seeders: []*seeder{from}}, fetch(m))
	}
	fromTswap, fromStock, fromTuned := seed(defaultTswap), seed(stockKubo), seed(tunedKubo)
	copier, https := rsync{l.rig.Path("key")}, curl{l.rig.Path("certificate.pem")}
	return plan{
		size: m.size, baseline: tuned,
		rows: []row{
			get(top, ceiling{}, seed(ceiling{})),
			get(ours, defaultTswap, fromTswap),
			get(oursStored, defaultTswap, seed(tswap{stored: true})),
			get(oursTuned, defaultTswap, fromTuned),
			get(oursStock, defaultTswap, fromStock),
			get(tunedFromUs, tunedKubo, fromTswap),
			get(tunedFromUs+", kubo's DAG", tunedKubo, seed(tswap{profile: "unixfs-v1-2025"})),
			get(tuned, tunedKubo, fromTuned),
			get(oursPin, tswap{pins: true}, fromTswap),
			get(tunedPin, pinningKubo, fromTuned),
			get(stockFromUs, stockKubo, fromTswap),
			get(stock, stockKubo, fromStock),
			get("rsync over ssh", copier, seed(copier)),
			get("curl over HTTPS, then sha256sum", https, seed(https)),
		},
		targets: []target{
			{"tswap from tswap, as a share of the ceiling", speedRatio(ours, top), atLeast, 0.85, inPercent},
			{"tswap's pin add, against tuned kubo's", speedRatio(oursPin, tunedPin), atLeast, 1.2, inTimes},
			{"tswap from stock kubo, against kubo from it", speedRatio(oursStock, stock), atLeast, 2.2, inTimes},
			{"stock kubo from tswap, against from kubo", speedRatio(stockFromUs, stock), atLeast, 1, inTimes},
			{"tuned kubo from tswap, against from kubo", speedRatio(tunedFromUs, tuned), atLeast, 1, inTimes},
			{"tswap's peak memory, fetching", highest(fetcherMemory, ours, oursStored, oursStock, oursTuned, oursPin), atMost, memoryBudget, inMiB},
			{"tswap's peak memory, seeding", highest(seederMemory, ours, oursStored, stockFromUs, tunedFromUs), atMost, memoryBudget, inMiB},
		},
	}
}
