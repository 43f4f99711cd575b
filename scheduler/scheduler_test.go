package scheduler

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

var t0 = time.Unix(1_800_000_000, 0)

func TestBoostsFollowTheSpec(t *testing.T) {
	in := t0.Add
	for _, c := range []struct {
		u    Urgency
		want int32
	}{
		{Urgency{Priority: Normal}, 100},
		{Urgency{Priority: Normal, Deadline: in(time.Minute)}, 100},
		{Urgency{Priority: Normal, Deadline: in(time.Minute - 1)}, 200},
		{Urgency{Priority: Normal, Deadline: in(10 * time.Second)}, 200},
		{Urgency{Priority: Normal, Deadline: in(10*time.Second - 1)}, 400},
		{Urgency{Priority: Normal, Deadline: t0}, 400},
		{Urgency{Priority: Normal, Deadline: in(-1)}, 500},
		{Urgency{Priority: Low, Dependents: true}, 50},
		{Urgency{Priority: math.MaxInt32 - 1, Deadline: in(-1), Dependents: true}, math.MaxInt32},
	} {
		if got := c.u.At(t0); got != c.want {
			t.Errorf("%+v: priority %d, want %d", c.u, got, c.want)
		}
	}
}

func TestAWaitingKeyOvertakesAsItsDeadlineNears(t *testing.T) {
	var q Queue[string]
	q.Push("high", Urgency{Priority: High}, 0, t0)
	q.Push("due", Urgency{Priority: Low, Deadline: t0.Add(2 * time.Minute)}, 1, t0)
	for _, c := range []struct {
		after time.Duration
		want  string
	}{{0, "high"}, {61 * time.Second, "high"}, {111 * time.Second, "due"}} {
		if got, _, _ := q.Peek(t0.Add(c.after)); got != c.want {
			t.Errorf("after %v: %s is first, want %s", c.after, got, c.want)
		}
	}
}

func randomUrgency(r *rand.Rand) Urgency {
	u := Urgency{Priority: r.Int32N(5) * 100, Dependents: r.IntN(4) == 0}
	if r.IntN(2) == 0 {
		u.Deadline = t0.Add(time.Duration(r.IntN(200)) * time.Second)
	}
	return u
}

func TestQueueAgreesWithALinearSearch(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	var q Queue[int]
	model := map[int]Urgency{}
	now := t0
	for range 5000 {
		now = now.Add(time.Duration(r.IntN(80)) * time.Millisecond)
		if key := r.IntN(60); r.IntN(3) > 0 {
			model[key] = randomUrgency(r)
			q.Push(key, model[key], uint64(key), now)
		} else {
			_, held := model[key]
			if q.Remove(key) != held {
				t.Fatalf("Remove(%d) disagrees with the model", key)
			}
			delete(model, key)
		}
		got, priority, ok := q.Peek(now)
		if ok != (len(model) > 0) || q.Len() != len(model) {
			t.Fatalf("%d keys, want %d", q.Len(), len(model))
		}
		for key, u := range model {
			tie := compareDeadlines(u.Deadline, model[got].Deadline)
			if p := u.At(now); p > priority || p == priority && (tie < 0 || tie == 0 && key < got) {
				t.Fatalf("%d (%+v) is first, but %d (%+v) is more urgent", got, model[got], key, u)
			}
		}
	}
}

func TestPlanPutsDependenciesFirst(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	for range 200 {
		tasks := make([]Task, 1+r.IntN(30))
		rank := r.Perm(len(tasks))
		for i := range tasks {
			tasks[i].Urgency = randomUrgency(r)
			for d := range tasks {
				if rank[d] < rank[i] && r.IntN(6) == 0 {
					tasks[i].After = append(tasks[i].After, d)
				}
			}
		}
		steps, err := Plan(tasks, t0)
		if err != nil || len(steps) != len(tasks) {
			t.Fatalf("%d steps for %d tasks: %v", len(steps), len(tasks), err)
		}
		done := map[int]bool{}
		for _, s := range steps {
			for _, d := range tasks[s.Task].After {
				if !done[d] {
					t.Fatalf("task %d comes before its dependency %d", s.Task, d)
				}
			}
			done[s.Task] = true
		}
	}
}

func TestPlanNamesACycle(t *testing.T) {
	_, err := Plan([]Task{{Name: "tail", After: []int{1}}, {Name: "a", After: []int{3, 2}}, {Name: "b", After: []int{1}}, {Name: "free"}}, t0)
	if !errors.Is(err, ErrCycle) || !strings.HasSuffix(err.Error(), `: "a" needs "b" needs "a"`) {
		t.Fatalf("got %v", err)
	}
}

func TestGraphFindsTheDeepestPendingDependency(t *testing.T) {
	var g Graph
	if err := errors.Join(g.Set("D", []string{"C"}), g.Set("C", []string{"A"})); err != nil {
		t.Fatal(err)
	}
	for pending, want := range map[string]string{"ACD": "A", "AD": "A", "CD": "C", "D": ""} {
		if got, _ := g.Blocker("D", func(n string) bool { return strings.Contains(pending, n) }); got != want {
			t.Errorf("with %s pending, D waits for %q, want %q", pending, got, want)
		}
	}
	for _, after := range []string{"D", "A"} {
		if err := g.Set("A", []string{after}); !errors.Is(err, ErrCycle) {
			t.Errorf("A after %s: %v", after, err)
		}
	}
	g.Delete("C")
	if g.HasDependents("A") || g.Set("A", []string{"D"}) != nil {
		t.Error("a deleted dependency still counts")
	}
}

func TestWatermarksStopAt50AndResumeBelow10(t *testing.T) {
	var w Watermarks
	sent := 0
	for ; w.Open(); sent++ {
		w.Sent(1)
	}
	var open []bool
	for _, total := range []uint64{1, 40, 41} {
		w.Acked(total)
		open = append(open, w.Open())
	}
	if sent != 50 || !slices.Equal(open, []bool{false, false, true}) {
		t.Errorf("stopped after %d; open after acks: %v", sent, open)
	}
	if w.Acked(51) {
		t.Error("accepted an acknowledgement of more than was sent")
	}
}

func TestWatermarksBySizeLetSmallBlocksThrough(t *testing.T) {
	for size, want := range map[int]int{2 << 20: 50, 1 << 20: 50, 256 << 10: 200, 1: 3200} {
		w, sent := Watermarks{BySize: true}, 0
		for ; w.Open(); sent++ {
			w.Sent(size)
		}
		if sent != want {
			t.Errorf("%d blocks of %d bytes, want %d", sent, size, want)
		}
	}
}
