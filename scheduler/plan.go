package scheduler

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// ErrCycle reports tasks that depend on each other.
var ErrCycle = errors.New("dependency cycle")

// Task is a unit of work, such as a tensor, that may depend on others.
type Task struct {
	Name    string
	Urgency Urgency
	// After holds the indexes of the tasks that this one depends on.
	After []int
}

// Step is one task's place in a plan.
type Step struct {
	// Task is the task's index.
	Task int
	// Urgency is the task's own, raised to that of all that depend on it.
	Urgency Urgency
	// Wave is the length of the longest chain of dependencies beneath the task.
	// The tasks of one wave are independent and can run together.
	Wave int
}

// Plan orders tasks by urgency so that each comes after all that it depends
// on. Ties keep the order given. A cycle is an error that names its members.
func Plan(tasks []Task, now time.Time) ([]Step, error) {
	steps := make([]Step, len(tasks))
	waiting := make([]int, len(tasks)) // how many of its dependencies are not yet sorted
	dependents := make([][]int, len(tasks))
	sorted := make([]int, 0, len(tasks))
	for i, t := range tasks {
		steps[i] = Step{Task: i, Urgency: t.Urgency}
		for _, d := range t.After {
			if d < 0 || d >= len(tasks) {
				return nil, fmt.Errorf("%q depends on task %d of %d", t.Name, d, len(tasks))
			}
			dependents[d] = append(dependents[d], i)
		}
		waiting[i] = len(t.After)
		if waiting[i] == 0 {
			sorted = append(sorted, i)
		}
	}
	for next := 0; next < len(sorted); next++ {
		d := sorted[next]
		for _, i := range dependents[d] {
			steps[i].Wave = max(steps[i].Wave, steps[d].Wave+1)
			waiting[i]--
			if waiting[i] == 0 {
				sorted = append(sorted, i)
			}
		}
	}
	if len(sorted) < len(tasks) {
		return nil, cycleIn(tasks, waiting)
	}
	for _, d := range slices.Backward(sorted) {
		for _, i := range dependents[d] {
			steps[d].Urgency = steps[d].Urgency.Raise(steps[i].Urgency)
			steps[d].Urgency.Dependents = true
		}
	}
	// This order keeps dependencies first: by the first two keys a dependency never
	// sorts after its dependent, and by the last it always sorts before.
	slices.SortStableFunc(steps, func(a, b Step) int {
		return cmp.Or(
			cmp.Compare(b.Urgency.At(now), a.Urgency.At(now)),
			compareDeadlines(a.Urgency.Deadline, b.Urgency.Deadline),
			cmp.Compare(a.Wave, b.Wave),
		)
	})
	return steps, nil
}

// cycleIn names one cycle. Every task still waiting has a dependency that is
// waiting too, so following those must come round.
func cycleIn(tasks []Task, waiting []int) error {
	stuck := func(n int) bool { return n > 0 }
	seenAt := make(map[int]int)
	var path []string
	for i := slices.IndexFunc(waiting, stuck); ; {
		path = append(path, fmt.Sprintf("%q", tasks[i].Name))
		if start, ok := seenAt[i]; ok {
			return fmt.Errorf("%w: %s", ErrCycle, strings.Join(path[start:], " needs "))
		}
		seenAt[i] = len(path) - 1
		after := tasks[i].After
		i = after[slices.IndexFunc(after, func(d int) bool { return stuck(waiting[d]) })]
	}
}
