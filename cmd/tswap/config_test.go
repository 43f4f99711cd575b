package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
)

func TestParallelConfigSetsLoseNothing(t *testing.T) {
	t.Parallel()
	repo := filepath.Join(t.TempDir(), "repo")
	var (
		want []string
		sets sync.WaitGroup
	)
	for _, key := range config.Keys() {
		if key.Default == "" {
			continue
		}
		want = append(want, key.Line([]string{key.Default}))
		sets.Go(func() {
			out, err := exec.Command("tswap", "--repo", repo, "config", "set", key.Name, key.Default).CombinedOutput()
			if err != nil {
				t.Errorf("%s: %v: %s", key.Name, err, out)
			}
		})
	}
	sets.Wait()
	got, err := os.ReadFile(filepath.Join(repo, "config.toml"))
	if err != nil || len(want) < 15 {
		t.Fatalf("%d keys were set; %v", len(want), err)
	}
	for _, line := range want {
		if !strings.Contains("\n"+string(got), "\n"+line+"\n") {
			t.Errorf("%s is lost", line)
		}
	}
}
