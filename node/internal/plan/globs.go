package plan

import (
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
)

const (
	maxGlobs = 1024
	// suggestions is how many near names an error offers for a glob that matched none.
	suggestions = 5
)

// Globs is a set of patterns that remembers which of them have matched. A nil *Globs
// matches everything. It is safe for concurrent use.
type Globs struct {
	noun     string
	patterns []*pick.Pattern
	matched  []atomic.Bool
	// except, unless nil, takes names out of those that the patterns match. With it, no
	// patterns means every name.
	except *Globs
}

// TensorGlobs compiles patterns for tensor names. It returns nil if there are none.
func TensorGlobs(patterns []string) (*Globs, error) { return compile(patterns, "tensor", pick.Glob) }

// FileGlobs compiles patterns for paths in a folder. It returns nil if there are none.
func FileGlobs(patterns []string) (*Globs, error) { return compile(patterns, "file", pick.FileGlob) }

func compile(patterns []string, noun string, parse func(string) (*pick.Pattern, error)) (*Globs, error) {
	if len(patterns) == 0 {
		return nil, nil
	}
	if len(patterns) > maxGlobs {
		return nil, failure.Invalid("%d patterns; the limit is %d", len(patterns), maxGlobs)
	}
	g := &Globs{noun: noun, matched: make([]atomic.Bool, len(patterns))}
	for _, text := range patterns {
		p, err := parse(text)
		if err != nil {
			return nil, failure.Invalid("%v", err)
		}
		g.patterns = append(g.patterns, p)
	}
	return g, nil
}

// Except returns globs that match what g does and excluded does not. Either may be nil.
func (g *Globs) Except(excluded *Globs) *Globs {
	if excluded == nil {
		return g
	}
	if g == nil {
		return &Globs{noun: excluded.noun, except: excluded}
	}
	return &Globs{noun: g.noun, patterns: g.patterns, matched: g.matched, except: excluded}
}

// Excluded returns the patterns that were given to Except.
func (g *Globs) Excluded() []string {
	if g == nil {
		return nil
	}
	return g.except.Patterns()
}

// IdleExclusions returns those of Excluded that have matched nothing.
func (g *Globs) IdleExclusions() (idle []string) {
	for i, text := range g.Excluded() {
		if !g.except.matched[i].Load() {
			idle = append(idle, text)
		}
	}
	return idle
}

// Match reports whether any pattern matches name, and no exclusion does.
func (g *Globs) Match(name string) bool {
	if g == nil {
		return true
	}
	included := len(g.patterns) == 0 || g.matchAny(name)
	excluded := g.except != nil && g.except.matchAny(name)
	return included && !excluded
}

func (g *Globs) matchAny(name string) (found bool) {
	for i, p := range g.patterns {
		// Once one has matched, only those that have yet to match anything are worth trying.
		if (!found || !g.matched[i].Load()) && p.Match(name) {
			found = true
			g.matched[i].Store(true)
		}
	}
	return found
}

// CheckAllMatched fails if a pattern has matched nothing, and suggests some of names.
func (g *Globs) CheckAllMatched(names []string) error {
	if g == nil {
		return nil
	}
	for i, p := range g.patterns {
		if !g.matched[i].Load() {
			return noMatch(g.noun, p.String(), names)
		}
	}
	return nil
}

func noMatch(noun, pattern string, names []string) error {
	text := fmt.Sprintf("no %s matches %q", noun, pattern)
	if near := pick.Near(pattern, names, suggestions); len(near) > 0 {
		for i, name := range near {
			near[i] = fmt.Sprintf("%q", name)
		}
		text += "; the nearest are " + strings.Join(near, ", ")
	}
	return failure.NoMatch(text)
}

// Patterns returns the patterns as they were given.
func (g *Globs) Patterns() (texts []string) {
	if g == nil {
		return nil
	}
	for _, p := range g.patterns {
		texts = append(texts, p.String())
	}
	return texts
}
