package main

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// A metric is something that a run measures. Its value is its key in the JSON.
type metric string

const (
	seconds       metric = "seconds"
	speed         metric = "bytes_per_second"
	wireBytes     metric = "wire_bytes"  // both ways on a fetcher's link
	wireShare     metric = "wire_share"  // wireBytes, as a share of the model
	excessShare   metric = "excess"      // received beyond the model, as a share of it
	seederCopies  metric = "copies_sent" // by all seeders together
	steadyRate    metric = "steady_bits_per_second"
	fetchedShare  metric = "fetched_share" // of the model, before a slow row was stopped
	firstShare    metric = "first_tensor_share"
	fetcherCPU    metric = "fetcher_cpu_seconds"
	seederCPU     metric = "seeder_cpu_seconds"
	fetcherMemory metric = "fetcher_peak_anon_bytes"
	seederMemory  metric = "seeder_peak_anon_bytes"
)

// A column shows a metric: its median, or for a peak the highest of all runs.
type column struct {
	metric  metric
	heading string
	unit    unit
	peak    bool
}

var columns = []column{
	{metric: seconds, heading: "Time", unit: inSeconds},
	{metric: speed, heading: "Speed", unit: inMBPerSecond},
	{metric: steadyRate, heading: "Under way", unit: inMbitPerSecond},
	{metric: fetchedShare, heading: "Measured over", unit: inPercent},
	{metric: firstShare, heading: "First tensor after", unit: inPercent},
	{metric: wireBytes, heading: "On the wire", unit: inMiB},
	{metric: wireShare, heading: "Of the model", unit: inPercent},
	{metric: excessShare, heading: "Excess", unit: inPercent},
	{metric: seederCopies, heading: "Copies sent", unit: inTimes},
	{metric: repoBytes, heading: "Repo on disk", unit: inMiB, peak: true},
	{metric: addMemory, heading: "Memory to add", unit: inMiB, peak: true},
	{metric: fetcherCPU, heading: "Fetcher CPU", unit: inSeconds},
	{metric: seederCPU, heading: "Seeder CPU", unit: inSeconds},
	{metric: fetcherMemory, heading: "Fetcher memory", unit: inMiB, peak: true},
	{metric: seederMemory, heading: "Seeder memory", unit: inMiB, peak: true},
}

// A unit says how to show a value that is kept in bytes, bits, seconds or as a ratio.
type unit string

const (
	inSeconds       unit = "s"
	inMBPerSecond   unit = "MB/s"
	inMbitPerSecond unit = "Mbit/s"
	inMiB           unit = "MiB"
	inPercent       unit = "%"
	inTimes         unit = "x"
)

func (u unit) format(v float64) string {
	if u == inPercent || u == inTimes {
		return u.number(v) + string(u)
	}
	return u.number(v) + " " + string(u)
}

// number gives three significant digits, but at most two decimals.
func (u unit) number(v float64) string {
	switch u {
	case inMBPerSecond, inMbitPerSecond:
		v /= 1e6
	case inMiB:
		v /= 1 << 20
	case inPercent:
		v *= 100
	}
	decimals := 2
	if math.Abs(v) >= 99.95 {
		decimals = 0
	} else if math.Abs(v) >= 9.995 {
		decimals = 1
	}
	return strconv.FormatFloat(v, 'f', decimals, 64)
}

// A summary condenses one metric over a row's runs.
type summary struct {
	Median  float64   `json:"median"`
	Min     float64   `json:"min"`
	Max     float64   `json:"max"`
	Samples []float64 `json:"samples"` // in the order that they were taken
}

func summarize(samples []float64) summary {
	sorted := slices.Sorted(slices.Values(samples))
	n := len(sorted)
	return summary{Median: (sorted[(n-1)/2] + sorted[n/2]) / 2, Min: sorted[0], Max: sorted[n-1], Samples: samples}
}

func (s summary) spread(u unit) string {
	return fmt.Sprintf("%s-%s", u.number(s.Min), u.number(s.Max))
}
