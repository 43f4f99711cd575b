package blockstore

import (
	"bufio"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"strconv"
	"testing"
	"time"
)

var kills = flag.Int("kills", 10, "how many times TestSurvivesBeingKilled kills")

// child runs this test again in a process of its own, with the variables in env.
func child(t *testing.T, env ...string) *exec.Cmd {
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), env...)
	return cmd
}

func crashBlocks(round int) []block {
	return append(rawBlocks(2*round, 4, 200_000), rawBlocks(2*round+1, 20, 300)...)
}

// churn adds, unpins and collects, and prints each round that is acknowledged.
// It keeps the last two rounds pinned, and every fifth.
func churn(t *testing.T, dir string, first int) {
	fmt.Println("starting")
	s := open(t, dir, smallDisk())
	for round := first; round < first+1000; round++ {
		write(t, s, rawBlock(-round, 300_000))
		add(t, s, crashBlocks(round)...)
		fmt.Println(round)
		if old := round - 3; old >= first && old%5 != 0 {
			must(t, s.Unpin(parent(crashBlocks(old)...).cid))
		}
		if round%2 == 0 {
			collect(t, s)
		}
	}
}

func TestSurvivesBeingKilled(t *testing.T) {
	t.Parallel()
	if dir := os.Getenv("CHURN_DIR"); dir != "" {
		first, err := strconv.Atoi(os.Getenv("CHURN_FIRST"))
		must(t, err)
		churn(t, dir, first)
		return
	}
	dir, rng := t.TempDir(), rand.New(rand.NewPCG(1, 2))
	var kept []block
	for kill := range *kills {
		if kill%20 == 19 {
			dir, kept = t.TempDir(), nil
		}
		cmd := child(t, "CHURN_DIR="+dir, fmt.Sprint("CHURN_FIRST=", 1000*(kill+1)))
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		var last []block
		lines := bufio.NewScanner(out)
		for n, killAt := 0, rng.IntN(5); lines.Scan(); n++ {
			if n == killAt {
				time.AfterFunc(time.Duration(rng.IntN(60_000))*time.Microsecond, func() { _ = cmd.Process.Kill() })
			}
			if n == 0 {
				continue
			}
			round, err := strconv.Atoi(lines.Text())
			if err != nil {
				t.Fatalf("the child said %q", lines.Text())
			}
			last = crashBlocks(round)
			if round%5 == 0 {
				kept = append(kept, last...)
			}
		}
		if cmd.Wait() == nil {
			t.Fatal("the child was not killed")
		}
		if kill%3 == 1 {
			continue // the next child recovers, and may be killed doing so
		}
		s := open(t, dir, smallDisk())
		collect(t, s)
		wantHeld(t, s, append(last, kept...)...)
		must(t, s.Close())
	}
}
