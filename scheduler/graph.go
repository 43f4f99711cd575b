package scheduler

import (
	"fmt"
	"slices"
)

// Graph holds dependencies that come and go one task at a time, as a provider
// learns them. It never holds a cycle. The zero value is an empty graph.
type Graph struct {
	after      map[string][]string
	dependents map[string]int
}

// Set records what name depends on, in place of what it depended on before.
// It returns ErrCycle, and changes nothing, if that would close a cycle.
func (g *Graph) Set(name string, after []string) error {
	if slices.Contains(after, name) {
		return fmt.Errorf("%w: %q needs itself", ErrCycle, name)
	}
	if g.HasDependents(name) {
		if _, found := g.search(after, make(map[string]bool), func(n string) bool { return n == name }); found {
			return fmt.Errorf("%w through %q", ErrCycle, name)
		}
	}
	g.Delete(name)
	if len(after) == 0 {
		return nil
	}
	if g.after == nil {
		g.after = make(map[string][]string)
		g.dependents = make(map[string]int)
	}
	g.after[name] = slices.Clone(after)
	for _, d := range after {
		g.dependents[d]++
	}
	return nil
}

// Delete forgets what name depends on.
func (g *Graph) Delete(name string) {
	for _, d := range g.after[name] {
		g.dependents[d]--
		if g.dependents[d] == 0 {
			delete(g.dependents, d)
		}
	}
	delete(g.after, name)
}

// HasDependents reports whether any task depends on name.
func (g *Graph) HasDependents(name string) bool { return g.dependents[name] > 0 }

// Blocker returns a task that must go before name: one that name depends on,
// directly or not, that is pending and has no pending dependency of its own.
func (g *Graph) Blocker(name string, pending func(string) bool) (string, bool) {
	if len(g.after[name]) == 0 {
		return "", false
	}
	return g.search(g.after[name], make(map[string]bool), pending)
}

// search returns the first match among names and their dependencies, trying a
// task's dependencies before the task.
func (g *Graph) search(names []string, seen map[string]bool, match func(string) bool) (string, bool) {
	for _, n := range names {
		if seen[n] {
			continue
		}
		seen[n] = true
		if found, ok := g.search(g.after[n], seen, match); ok {
			return found, true
		}
		if match(n) {
			return n, true
		}
	}
	return "", false
}
