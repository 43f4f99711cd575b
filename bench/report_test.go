package main

import (
	"bytes"
	"encoding/xml"
	"errors"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

func TestSummaryKeepsTheOrderOfRuns(t *testing.T) {
	for _, want := range []summary{
		{Median: 7, Min: 7, Max: 7, Samples: []float64{7}},
		{Median: 2, Min: 1, Max: 90, Samples: []float64{90, 1, 2}},
		{Median: 2.5, Min: 1, Max: 90, Samples: []float64{3, 90, 1, 2}},
	} {
		if got := summarize(slices.Clone(want.Samples)); !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	}
}

func TestUnitsShowThreeDigits(t *testing.T) {
	for want, got := range map[string]string{
		"816 MB/s":    inMBPerSecond.format(816.4e6),
		"95.6 Mbit/s": inMbitPerSecond.format(95.64e6),
		"1024 MiB":    inMiB.format(1 << 30),
		"1.50%":       inPercent.format(0.015),
		"10.0x":       inTimes.format(9.999),
		"0.35 s":      inSeconds.format(0.349),
	} {
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestRowsTakeTurnsAndAFailedOneKeepsNothing(t *testing.T) {
	var order string
	got := alternate([]row{{name: "a"}, {name: "b"}, {name: "c"}}, 3, func(round int, r row) (sample, error) {
		order += r.name
		if r.name == "c" && round == 1 {
			return nil, errors.New("wrong output")
		}
		return sample{seconds: float64(len(order))}, nil
	})
	if order != "abc"+"bca"+"ab" {
		t.Errorf("the order was %s", order)
	}
	if a := got[0].Metrics[seconds].Samples; !slices.Equal(a, []float64{1, 6, 7}) {
		t.Errorf("a has %v", a)
	}
	if got[2].Error != "wrong output" || len(got[2].Metrics) > 0 {
		t.Errorf("c is %+v", got[2])
	}
}

func example() report {
	c := caseResult{Name: "loopback", Title: "Fetch <a> & b", Size: 1 << 30, Chart: speed, Baseline: "kubo", Rows: results{
		{Name: "tswap", Program: tswapProgram, Metrics: map[metric]summary{
			seconds:       summarize([]float64{1, 2, 4}),
			speed:         summarize([]float64{1000e6, 500e6, 250e6}),
			fetcherMemory: summarize([]float64{50 << 20, 60 << 20, 201 << 20}),
		}},
		{Name: "kubo", Program: kuboProgram, Metrics: map[metric]summary{
			seconds: summarize([]float64{6, 6, 6}),
			speed:   summarize([]float64{100e6, 100e6, 100e6}),
		}},
		{Name: "a|b", Program: kuboProgram, Error: "no route"},
	}}
	c.conclude([]target{
		{"speed", speedRatio("tswap", "kubo"), atLeast, 3, inTimes},
		{"memory", highest(fetcherMemory, "tswap"), atMost, 200 << 20, inMiB},
		{"broken", timeRatio("tswap", "a|b"), atMost, 1, inTimes},
	})
	return report{Machine: "a machine", Tswap: "tswap 1", Kubo: "kubo 2", Runs: 3, Cases: []caseResult{
		c, {Name: "fleet", Title: "Feed", Chart: seconds, NotRun: "needs root"},
	}}
}

func TestVerdicts(t *testing.T) {
	rows := example().Cases[0].Rows
	for _, test := range []struct {
		target target
		want   string
	}{
		{target{figure: speedRatio("tswap", "kubo"), relation: atLeast, bound: 3}, "met"},
		{target{figure: speedRatio("tswap", "kubo"), relation: atLeast, bound: math.Nextafter(3, 4)}, "missed"},
		{target{figure: median("tswap", speed).over(1e9), relation: atMost, bound: 0.5}, "met"},
		{target{figure: timeRatio("kubo", "tswap"), relation: atMost, bound: 2.99}, "missed"},
		{target{figure: highest(fetcherMemory, "tswap", "kubo"), relation: atMost, bound: 1e12}, "not measured"},
		{target{figure: median("absent", seconds), relation: atMost, bound: 1}, "not measured"},
	} {
		if got := test.target.judge(rows); got.Verdict != test.want || (got.Value == nil) != (test.want == "not measured") {
			t.Errorf("got %+v, want %s", got, test.want)
		}
	}
}

func TestTables(t *testing.T) {
	const want = `a machine; tswap 1; kubo 2; medians of 3 runs.

== Fetch <a> & b (1024 MiB)

Row      Time      Range  Speed ratio     Speed  Fetcher memory
tswap  2.00 s  1.00-4.00        3.00x  500 MB/s         201 MiB
kubo   6.00 s  6.00-6.00        1.00x  100 MB/s               -
a|b         -          -            -         -               -

a|b failed: no route

Target             Goal  Measured        Result
speed    at least 3.00x     3.00x           met
memory  at most 200 MiB   201 MiB        missed
broken    at most 1.00x         -  not measured

== Feed

Not run: needs root
`
	if got := tables(example(), false); got != want {
		t.Errorf("got:\n%s", got)
	}
	markdown := tables(example(), true)
	for _, part := range []string{"\n### Feed\n", "| Result |\n|---|--:|--:|--:|\n| speed | at least 3.00x | 3.00x | met |\n", `| a\|b | - |`} {
		if !strings.Contains(markdown, part) {
			t.Errorf("no %q in:\n%s", part, markdown)
		}
	}
}

func TestChartIsToScale(t *testing.T) {
	var svg struct {
		Rects []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"rect"`
		Texts []string `xml:"text"`
	}
	if err := xml.Unmarshal([]byte(chart(example())), &svg); err != nil {
		t.Fatal(err)
	}
	// After the background come the bars, on a scale that ends at the fastest run.
	if len(svg.Rects) != 3 || svg.Rects[1].Width != barsWidth/2 || svg.Rects[2].Width != barsWidth/10 {
		t.Errorf("the rectangles are %v", svg.Rects)
	}
	for _, text := range []string{"Fetch <a> & b (1024 MiB)", "500 MB/s", "not measured"} {
		if !slices.Contains(svg.Texts, text) {
			t.Errorf("no %q among %q", text, svg.Texts)
		}
	}
}

func TestSavedResultsShowTheSameAndAFailedRowFails(t *testing.T) {
	saved := filepath.Join(t.TempDir(), "results.json")
	var first, second, stderr bytes.Buffer
	if err := publish(example(), options{json: saved}, &first); err != nil {
		t.Fatal(err)
	}
	code := run(t.Context(), []string{"--load", saved}, &second, &stderr)
	if second.String() != first.String() || code != 1 || !strings.Contains(stderr.String(), "failed in: loopback") {
		t.Errorf("exit code %d, %q, and:\n%s", code, &stderr, &second)
	}
	second.Reset()
	code = run(t.Context(), []string{"--load", saved, "--suite", "swarm"}, &second, &stderr)
	if code != 0 || strings.Count(second.String(), "== ") != 1 {
		t.Errorf("one suite: exit code %d, and:\n%s", code, &second)
	}
}

func TestSteadyRateLeavesOutBothEnds(t *testing.T) {
	arrivals := []arrival{{5 * time.Second, 10}, {6 * time.Second, 30}, {7 * time.Second, 60}, {8 * time.Second, 90}, {time.Minute, 100}}
	if rate, ok := rateBetween(arrivals, 25, 90); !ok || rate != 8*30 {
		t.Errorf("got %v, %v", rate, ok)
	}
	for _, span := range [][2]int64{{61, 90}, {25, 101}, {101, 200}} {
		if rate, ok := rateBetween(arrivals, span[0], span[1]); ok {
			t.Errorf("%v gave %v", span, rate)
		}
	}
}
