package main

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

const noValue = "-"

// A table is a heading row and its body. The first column is text; the rest
// are aligned as numbers.
type table [][]string

// tables renders a report for a terminal, or as Markdown.
func tables(rep report, markdown bool) string {
	render, heading := table.text, "== "
	if markdown {
		render, heading = table.markdown, "### "
	}
	blocks := []string{rep.Machine + "; " + rep.conditions() + ".\n"}
	for _, c := range rep.Cases {
		blocks = append(blocks, heading+c.heading()+"\n")
		if c.NotRun != "" {
			blocks = append(blocks, "Not run: "+c.NotRun+"\n")
		}
		if c.Error != "" {
			blocks = append(blocks, "Failed: "+c.Error+"\n")
		}
		if len(c.Rows) > 0 {
			blocks = append(blocks, render(rowTable(c)))
		}
		for _, row := range c.Rows {
			if row.NotRun != "" {
				blocks = append(blocks, fmt.Sprintf("%s: %s\n", row.Name, row.NotRun))
			}
			if row.Error != "" {
				blocks = append(blocks, fmt.Sprintf("%s failed: %s\n", row.Name, row.Error))
			}
		}
		if len(c.Targets) > 0 {
			blocks = append(blocks, render(targetTable(c.Targets)))
		}
	}
	return strings.Join(blocks, "\n")
}

// rowTable has a column for each metric that some row has.
func rowTable(c caseResult) table {
	t := table{{"Row"}}
	for _, row := range c.Rows {
		t = append(t, []string{row.Name})
	}
	add := func(heading string, cell func(rowResult) (string, bool)) {
		if !slices.ContainsFunc(c.Rows, func(row rowResult) bool { _, ok := cell(row); return ok }) {
			return
		}
		t[0] = append(t[0], heading)
		for i, row := range c.Rows {
			text, ok := cell(row)
			if !ok {
				text = noValue
			}
			t[i+1] = append(t[i+1], text)
		}
	}
	for _, col := range columns {
		add(col.heading, func(row rowResult) (string, bool) {
			s, ok := row.Metrics[col.metric]
			if col.peak {
				return col.unit.format(s.Max), ok
			}
			return col.unit.format(s.Median), ok
		})
		if col.metric == seconds {
			add("Range", func(row rowResult) (string, bool) {
				s := row.Metrics[seconds]
				return s.spread(col.unit), len(s.Samples) > 1
			})
			add("Speed ratio", func(row rowResult) (string, bool) { return inTimes.format(row.Ratio), row.Ratio > 0 })
		}
	}
	return t
}

func targetTable(targets []targetResult) table {
	t := table{{"Target", "Goal", "Measured", "Result"}}
	for _, r := range targets {
		value := noValue
		if r.Value != nil {
			value = r.Unit.format(*r.Value)
		}
		t = append(t, []string{r.Name, string(r.Relation) + " " + r.Unit.format(r.Bound), value, r.Verdict})
	}
	return t
}

func (t table) text() string {
	widths := make([]int, len(t[0]))
	for _, row := range t {
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	var b strings.Builder
	for _, row := range t {
		fmt.Fprintf(&b, "%-*s", widths[0], row[0])
		for i := 1; i < len(row); i++ {
			fmt.Fprintf(&b, "  %*s", widths[i], row[i])
		}
		b.WriteByte('\n')
	}
	return b.String()
}

func (t table) markdown() string {
	var b strings.Builder
	for i, row := range t {
		for _, cell := range row {
			fmt.Fprintf(&b, "| %s ", strings.ReplaceAll(cell, "|", `\|`))
		}
		b.WriteString("|\n")
		if i == 0 {
			fmt.Fprintf(&b, "|---|%s\n", strings.Repeat("--:|", len(row)-1))
		}
	}
	return b.String()
}
