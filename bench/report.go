package main

import (
	"fmt"
	"math"
	"slices"
	"strings"
)

// A report is the JSON that --json writes. Values are in bytes, bits, seconds
// or plain ratios; a unit says only how the tables show one.
type report struct {
	Machine string       `json:"machine"`
	Tswap   string       `json:"tswap"`
	Kubo    string       `json:"kubo"`
	Runs    int          `json:"runs"`
	Cases   []caseResult `json:"cases"`
}

type caseResult struct {
	Name     string         `json:"name"`
	Title    string         `json:"title"`
	Size     int64          `json:"size,omitempty"`
	Chart    metric         `json:"chart"`
	Baseline string         `json:"baseline,omitempty"`
	NotRun   string         `json:"not_run,omitempty"` // what this machine lacks
	Error    string         `json:"error,omitempty"`
	Rows     results        `json:"rows,omitempty"`
	Targets  []targetResult `json:"targets,omitempty"`
}

type rowResult struct {
	Name    string             `json:"name"`
	Program program            `json:"program"`
	Error   string             `json:"error,omitempty"`   // a row that failed once has no metrics
	NotRun  string             `json:"not_run,omitempty"` // what this machine lacks for it
	Ratio   float64            `json:"ratio,omitempty"`   // how many times as fast as the baseline
	Metrics map[metric]summary `json:"metrics,omitempty"`
}

// results answers questions about a case's rows. Every answer that needs
// something that was not measured is NaN.
type results []rowResult

func (r results) summary(name string, m metric) summary {
	if i := slices.IndexFunc(r, func(row rowResult) bool { return row.Name == name }); i >= 0 {
		if s, ok := r[i].Metrics[m]; ok {
			return s
		}
	}
	return summary{Median: math.NaN(), Min: math.NaN(), Max: math.NaN()}
}

// A figure is a number that a target is set on.
type figure func(results) float64

func median(row string, m metric) figure {
	return func(r results) float64 { return r.summary(row, m).Median }
}

// highest is the largest value of any run of the rows.
func highest(m metric, rows ...string) figure {
	return func(r results) float64 {
		peak := math.Inf(-1)
		for _, row := range rows {
			peak = max(peak, r.summary(row, m).Max)
		}
		return peak
	}
}

// timeRatio is how many times as long one row takes as another.
func timeRatio(row, other string) figure {
	return func(r results) float64 { return median(row, seconds)(r) / median(other, seconds)(r) }
}

// speedRatio is how many times as fast one row is as another.
func speedRatio(row, other string) figure { return timeRatio(other, row) }

func (f figure) over(divisor float64) figure {
	return func(r results) float64 { return f(r) / divisor }
}

type relation string

const (
	atLeast relation = "at least"
	atMost  relation = "at most"
)

type target struct {
	name     string
	figure   figure
	relation relation
	bound    float64
	unit     unit
}

type targetResult struct {
	Name     string   `json:"name"`
	Relation relation `json:"relation"`
	Bound    float64  `json:"bound"`
	Unit     unit     `json:"unit"`
	Value    *float64 `json:"value"`
	Verdict  string   `json:"verdict"` // "met", "missed" or "not measured"
}

func (t target) judge(r results) targetResult {
	result := targetResult{Name: t.name, Relation: t.relation, Bound: t.bound, Unit: t.unit, Verdict: "not measured"}
	value := t.figure(r)
	if math.IsNaN(value) || math.IsInf(value, 0) {
		return result
	}
	result.Value, result.Verdict = &value, "missed"
	if t.relation == atLeast && value >= t.bound || t.relation == atMost && value <= t.bound {
		result.Verdict = "met"
	}
	return result
}

// conclude derives the ratios and verdicts from the rows.
func (c *caseResult) conclude(targets []target) {
	for i, row := range c.Rows {
		if ratio := speedRatio(row.Name, c.Baseline)(c.Rows); !math.IsNaN(ratio) {
			c.Rows[i].Ratio = ratio
		}
	}
	for _, t := range targets {
		c.Targets = append(c.Targets, t.judge(c.Rows))
	}
}

func (c caseResult) heading() string {
	if c.Size == 0 {
		return c.Title
	}
	return fmt.Sprintf("%s (%s)", c.Title, inMiB.format(float64(c.Size)))
}

func (r report) conditions() string {
	runs := fmt.Sprintf("medians of %d runs", r.Runs)
	if r.Runs == 1 {
		runs = "one run"
	}
	return strings.Join([]string{r.Tswap, r.Kubo, runs}, "; ")
}

// failure returns an error that names the cases in which something failed.
func (r report) failure() error {
	var names []string
	for _, c := range r.Cases {
		if c.Error != "" || slices.ContainsFunc(c.Rows, func(row rowResult) bool { return row.Error != "" }) {
			names = append(names, c.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	return fmt.Errorf("runs failed in: %s", strings.Join(names, ", "))
}
