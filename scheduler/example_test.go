package scheduler_test

import (
	"fmt"
	"time"

	"github.com/tensorswap/tswap/scheduler"
)

// B and C need A, and D needs C. B and C share a wave; C is asked for first
// because D waits for it.
func ExamplePlan() {
	tasks := []scheduler.Task{
		{Name: "D", Urgency: scheduler.Urgency{Priority: scheduler.Low}, After: []int{2}},
		{Name: "B", Urgency: scheduler.Urgency{Priority: scheduler.Normal}, After: []int{3}},
		{Name: "C", Urgency: scheduler.Urgency{Priority: scheduler.Normal}, After: []int{3}},
		{Name: "A", Urgency: scheduler.Urgency{Priority: scheduler.High}},
	}
	now := time.Now()
	steps, err := scheduler.Plan(tasks, now)
	if err != nil {
		panic(err)
	}
	for _, s := range steps {
		fmt.Println(tasks[s.Task].Name, "wave", s.Wave, "priority", s.Urgency.At(now))
	}
	// Output:
	// A wave 0 priority 250
	// C wave 1 priority 150
	// B wave 1 priority 100
	// D wave 2 priority 0
}
