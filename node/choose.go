package node

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
)

const (
	maxGlobs    = 1024
	suggestions = 5
)

// globKind is what a set of globs picks.
type globKind struct {
	noun    string
	compile func(string) (*pick.Pattern, error)
}

var (
	tensorGlobs = globKind{"tensor", pick.Glob}
	fileGlobs   = globKind{"file", pick.FileGlob}
)

// globs is a set of patterns that remembers which of them have matched.
type globs struct {
	noun     string
	patterns []*pick.Pattern
	matched  []atomic.Bool
}

// compileGlobs returns nil if there are no patterns.
func compileGlobs(patterns []string, kind globKind) (g *globs, err error) {
	if len(patterns) > maxGlobs {
		return nil, invalid("%d patterns; the limit is %d", len(patterns), maxGlobs)
	}
	if len(patterns) > 0 {
		g = &globs{noun: kind.noun, matched: make([]atomic.Bool, len(patterns))}
	}
	for _, text := range patterns {
		p, err := kind.compile(text)
		if err != nil {
			return nil, invalid("%v", err)
		}
		g.patterns = append(g.patterns, p)
	}
	return g, nil
}

func (g *globs) match(name string) (found bool) {
	for i, p := range g.patterns {
		if (!found || !g.matched[i].Load()) && p.Match(name) {
			found = true
			g.matched[i].Store(true)
		}
	}
	return found
}

// noMatchError means that a ref does not hold what was asked of it, so that
// trying again cannot help.
type noMatchError string

func (e noMatchError) Error() string      { return string(e) }
func (noMatchError) Is(target error) bool { return target == fs.ErrNotExist }

// check fails if a pattern has matched nothing, and suggests some of names.
func (g *globs) check(names []string) error {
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
	return noMatchError(text)
}

// tensor is a tensor in its file.
type tensor struct {
	model.Tensor
	file *modelFile
}

// choose returns the files' tensors that match, or all if g is nil, in the order
// in which a model runs.
func choose(files []*modelFile, g *globs) ([]tensor, error) {
	var (
		chosen        []tensor
		names, passed []string
	)
	for _, file := range files {
		if file.layout == nil {
			continue
		}
		for _, t := range file.layout.Tensors {
			if g == nil || g.match(t.Name) {
				chosen, names = append(chosen, tensor{t, file}), append(names, t.Name)
			} else {
				passed = append(passed, t.Name)
			}
		}
	}
	if err := g.check(passed); err != nil {
		return nil, err
	}
	ordered := make([]tensor, len(chosen))
	for place, i := range pick.RunOrder(names) {
		ordered[place] = chosen[i]
	}
	return ordered, nil
}

// distinct leaves one tensor of each name. Repos often carry a model in several
// formats, and then the safetensors copy is meant. Any other repeat is an error.
func distinct(tensors []tensor) ([]tensor, error) {
	preferred := func(t tensor) bool { return t.file.layout.Format == "safetensors" }
	hasPreferred := make(map[string]bool)
	for _, t := range tensors {
		if preferred(t) {
			hasPreferred[path.Dir(t.file.path)+"\x00"+t.Name] = true
		}
	}
	tensors = slices.DeleteFunc(tensors, func(t tensor) bool {
		return !preferred(t) && hasPreferred[path.Dir(t.file.path)+"\x00"+t.Name]
	})
	seen := make(map[string]*modelFile)
	for _, t := range tensors {
		if other := seen[t.Name]; other != nil {
			return nil, noMatchError(fmt.Sprintf("both %q and %q have a tensor %q; pick the files with --include", other.path, t.file.path, t.Name))
		}
		seen[t.Name] = t.file
	}
	return tensors, nil
}
