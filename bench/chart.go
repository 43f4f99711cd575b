package main

import (
	"fmt"
	"html"
	"slices"
	"strings"
)

// The chart's geometry, in pixels.
const (
	chartWidth = 820
	margin     = 20
	barsLeft   = 290
	barsWidth  = 410
	barHeight  = 18
	barPitch   = 26
)

var colours = map[program]string{tswapProgram: "#1f6feb", kuboProgram: "#8c959f", ceilingProgram: "#d8dee4", otherProgram: "#c9a36a"}

// chart renders a report as an SVG picture, with a panel of bars for each case.
// Bars start at zero and show the median; whiskers span all runs.
func chart(rep report) string {
	c := canvas{y: margin}
	for _, result := range rep.Cases {
		c.panel(result)
	}
	for _, note := range []string{rep.conditions() + "; whiskers span all runs", rep.Machine} {
		c.text(margin, c.y+4, `font-size="11" fill="#57606a"`, note)
		c.y += 16
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" `+
		`role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="#1f2328">
<title>tswap beside other tools</title>
<rect width="%[1]d" height="%[2]d" rx="6" fill="#fff"/>
%[3]s</svg>
`, chartWidth, c.y+margin/4, c.svg.String())
}

type canvas struct {
	svg strings.Builder
	y   int // the top of what is drawn next
}

func (c *canvas) text(x float64, baseline int, attributes, text string) {
	fmt.Fprintf(&c.svg, `<text x="%.1f" y="%d" %s>%s</text>`+"\n", x, baseline, attributes, html.EscapeString(text))
}

func (c *canvas) panel(result caseResult) {
	c.text(margin, c.y+14, `font-size="15" font-weight="bold"`, result.heading())
	c.y += 32
	i := slices.IndexFunc(columns, func(col column) bool { return col.metric == result.Chart })
	if i < 0 || len(result.Rows) == 0 {
		c.text(margin, c.y, `fill="#57606a"`, "not measured")
		c.y += margin
		return
	}
	col, better := columns[i], "less"
	if col.metric == speed || col.metric == steadyRate {
		better = "more"
	}
	c.text(margin, c.y, `font-size="12" fill="#57606a"`, fmt.Sprintf("%s: %s is better", col.heading, better))
	c.y += 12
	longest := 0.0
	for _, row := range result.Rows {
		longest = max(longest, row.Metrics[col.metric].Max)
	}
	for _, row := range result.Rows {
		c.bar(row, col, longest)
		c.y += barPitch
	}
	c.y += margin
}

func (c *canvas) bar(row rowResult, col column, longest float64) {
	baseline := c.y + barHeight - 4
	c.text(barsLeft-10, baseline, `text-anchor="end"`, row.Name)
	s, ok := row.Metrics[col.metric]
	if !ok || longest == 0 {
		c.text(barsLeft, baseline, `fill="#cf222e"`, "not measured")
		return
	}
	x := func(v float64) float64 { return barsLeft + barsWidth*v/longest }
	fmt.Fprintf(&c.svg, `<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/>`+"\n",
		barsLeft, c.y, max(1, x(s.Median)-barsLeft), barHeight, colours[row.Program])
	if x(s.Max)-x(s.Min) >= 1 {
		fmt.Fprintf(&c.svg, `<path d="M%.1f %dv8m0-4H%.1fm0-4v8" stroke="#1f2328" fill="none"/>`+"\n",
			x(s.Min), c.y+barHeight/2-4, x(s.Max))
	}
	c.text(x(s.Max)+8, baseline, `font-weight="bold"`, col.unit.format(s.Median))
}
