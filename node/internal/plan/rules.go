package plan

import (
	"time"

	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/scheduler"
)

// maxDependencies bounds the pairs of a tensor and one that it comes after.
const maxDependencies = 1 << 20

// Rule is node.Rule.
type Rule struct {
	Tensors  string
	Priority *int32
	Deadline time.Duration
	After    []string
}

// Tasks returns a task for each tensor, with the usual urgency unless a rule gives another.
func Tasks(tensors []Tensor, rules []Rule, usual scheduler.Urgency) ([]scheduler.Task, error) {
	tasks := make([]scheduler.Task, len(tensors))
	index := nameIndex{names: make([]string, len(tensors)), exact: make(map[string]int, len(tensors))}
	for i, t := range tensors {
		tasks[i] = scheduler.Task{Name: t.Name, Urgency: usual}
		index.names[i] = t.Name
		index.exact[t.Name] = i
	}
	dependencies := 0
	for _, rule := range rules {
		subjects, err := index.matching(rule.Tensors)
		if err != nil {
			return nil, err
		}
		after, err := index.matching(rule.After...)
		if err != nil {
			return nil, err
		}
		dependencies += len(subjects) * len(after)
		if dependencies > maxDependencies {
			return nil, failure.Invalid("the rules make more than %d dependencies", maxDependencies)
		}
		// One deadline for all of a rule's tensors keeps them in their order.
		deadline := time.Now().Add(rule.Deadline)
		for _, i := range subjects {
			if rule.Priority != nil {
				tasks[i].Urgency.Priority = *rule.Priority
			}
			if rule.Deadline > 0 {
				tasks[i].Urgency.Deadline = deadline
			}
			tasks[i].After = append(tasks[i].After, after...)
		}
	}
	return tasks, nil
}

// nameIndex finds a plain name without a search, so a rule for each of many tensors stays
// cheap.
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
			return nil, failure.Invalid("%v", err)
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
