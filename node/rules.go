package node

import (
	"time"

	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/scheduler"
)

// maxDependencies bounds the pairs of a tensor and one that it comes after.
const maxDependencies = 1 << 20

// Rule says how urgent some tensors are. A later rule overrides an earlier one's
// priority and deadline.
type Rule struct {
	// Tensors is a glob, which must match a selected tensor.
	Tensors string `json:"tensors"`
	// Priority and Deadline are as in FetchOptions, whose values they replace.
	Priority *int32        `json:"priority,omitempty"`
	Deadline time.Duration `json:"deadline_ns,omitempty"`
	// After holds globs of selected tensors that these depend on. Those are
	// fetched at least as urgently, and yielded first.
	After []string `json:"after,omitempty"`
}

// applyRules returns a task for each tensor.
func applyRules(tensors []tensor, rules []Rule, usual scheduler.Urgency) ([]scheduler.Task, error) {
	tasks := make([]scheduler.Task, len(tensors))
	index := nameIndex{names: make([]string, len(tensors)), exact: make(map[string]int, len(tensors))}
	for i, t := range tensors {
		tasks[i] = scheduler.Task{Name: t.Name, Urgency: usual}
		index.names[i], index.exact[t.Name] = t.Name, i
	}
	pairs := 0
	for _, rule := range rules {
		subjects, err := index.matching(rule.Tensors)
		if err != nil {
			return nil, err
		}
		after, err := index.matching(rule.After...)
		if err != nil {
			return nil, err
		}
		if pairs += len(subjects) * len(after); pairs > maxDependencies {
			return nil, invalid("the rules make more than %d dependencies", maxDependencies)
		}
		// One deadline for all of a rule's tensors keeps them in their order.
		u := urgency(scheduler.Urgency{}, rule.Priority, rule.Deadline)
		for _, i := range subjects {
			if rule.Priority != nil {
				tasks[i].Urgency.Priority = u.Priority
			}
			if rule.Deadline > 0 {
				tasks[i].Urgency.Deadline = u.Deadline
			}
			tasks[i].After = append(tasks[i].After, after...)
		}
	}
	return tasks, nil
}

// nameIndex finds a plain name without a search, so a rule for each of many
// tensors stays cheap.
type nameIndex struct {
	names []string
	exact map[string]int
}

func (x nameIndex) matching(globs ...string) (all []int, err error) {
	for _, glob := range globs {
		if i, ok := x.exact[glob]; ok {
			all = append(all, i)
			continue
		}
		p, err := pick.Glob(glob)
		if err != nil {
			return nil, invalid("%v", err)
		}
		before := len(all)
		for i, name := range x.names {
			if p.Match(name) {
				all = append(all, i)
			}
		}
		if len(all) == before {
			return nil, noMatch("selected tensor", glob, x.names)
		}
	}
	return all, nil
}
