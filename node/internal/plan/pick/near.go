package pick

import (
	"cmp"
	"slices"
	"strings"
)

// nearLength is how many bytes of a pattern or name Near compares.
const nearLength = 256

// Near returns up to n distinct names, those nearest to pattern first.
//
// Nearness is the number of edits after which the pattern would match some part
// of the name, ignoring case: a forgotten prefix is the commonest mistake.
func Near(pattern string, names []string, n int) []string {
	type candidate struct {
		name     string
		distance int32
	}
	steps := nearSteps(pattern)
	if n <= 0 {
		return nil
	}
	// Sorted names share long prefixes, and so rows of the table.
	sorted := slices.Compact(slices.Sorted(slices.Values(names)))
	rows := make([][]int32, nearLength+1) // rows[i][j]: edits for steps[:j] to end at byte i
	for i := range rows {
		rows[i] = make([]int32, len(steps)+1)
	}
	for j, s := range steps {
		rows[0][j+1] = rows[0][j]
		if !s.star {
			rows[0][j+1]++
		}
	}
	candidates := make([]candidate, len(sorted))
	previous := ""
	for k, name := range sorted {
		text := strings.ToLower(name[:min(len(name), nearLength)])
		text = text[:min(len(text), nearLength)]
		best, shared := rows[0][len(steps)], true
		for i := range len(text) {
			shared = shared && i < len(previous) && previous[i] == text[i]
			if !shared {
				nextRow(rows[i+1], rows[i], steps, text[i])
			}
			best = min(best, rows[i+1][len(steps)])
		}
		candidates[k], previous = candidate{name, best}, text
	}
	slices.SortStableFunc(candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(a.distance, b.distance), cmp.Compare(len(a.name), len(b.name)))
	})
	var nearest []string
	for _, c := range candidates[:min(n, len(candidates))] {
		nearest = append(nearest, c.name)
	}
	return nearest
}

// step is a glob's element, loosely: a class is any byte, and braces are a star.
type step struct {
	char      byte
	any, star bool
}

func nearSteps(pattern string) []step {
	var steps []step
	for p := strings.ToLower(pattern); p != "" && len(steps) < nearLength; p = p[1:] {
		s := step{char: p[0], any: p[0] == '?', star: p[0] == '*'}
		bracket, brace := strings.IndexByte(p, ']'), strings.IndexByte(p, '}')
		switch {
		case p[0] == '\\' && len(p) > 1:
			p = p[1:]
			s.char = p[0]
		case p[0] == '[' && bracket > 0:
			p, s.any = p[bracket:], true
		case p[0] == '{' && brace > 0:
			p, s.star = p[brace:], true
		}
		steps = append(steps, s)
	}
	return steps
}

// nextRow extends the edit distances in above by the name's next byte.
func nextRow(row, above []int32, steps []step, c byte) {
	for j, s := range steps {
		switch {
		case s.star:
			row[j+1] = min(row[j], above[j+1])
		case s.any || s.char == c:
			row[j+1] = min(above[j], row[j]+1, above[j+1]+1)
		default:
			row[j+1] = 1 + min(above[j], row[j], above[j+1])
		}
	}
}
