package main

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
)

func TestMain(m *testing.M) {
	// Under the race detector, each of the many commands would sleep a second before it exits.
	os.Setenv("GORACE", "atexit_sleep_ms=0")
	testscript.Main(m, map[string]func(){"tswap": main})
}

// TestScripts runs the files in testdata against the real command, in processes
// of its own, on loopback.
func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir:                 "testdata",
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("TSWAP_NETWORK", "private")
			env.Setenv("TSWAP_LISTEN", "/ip4/127.0.0.1/tcp/0")
			env.Setenv("TSWAP_REPO", env.WorkDir+"/repo")
			env.Setenv("ESCAPE", "\x1b")
			env.Values[processes{}] = map[string]*process{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"model": scriptModel, "await": scriptAwait, "capture": scriptCapture, "field": scriptField,
			"exits": scriptExits, "paste": scriptPaste, "below": scriptBelow, "match": scriptMatch, "start": scriptStart, "ends": scriptEnds,
		},
	})
}

func TestEveryCommandHasAnExampleAndIsInTheManual(t *testing.T) {
	pages, _ := filepath.Glob("../../docs/*.md")
	var manual []byte
	for _, page := range pages {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		manual = append(manual, text...)
	}
	var check func(*cobra.Command)
	check = func(cmd *cobra.Command) {
		if !strings.Contains(cmd.Example, cmd.CommandPath()) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		if name := strings.TrimPrefix(cmd.CommandPath(), "tswap "); cmd.HasParent() && !cmd.HasSubCommands() && !bytes.Contains(manual, []byte("`"+name)) {
			t.Errorf("docs/ lacks %s", name)
		}
		for _, sub := range cmd.Commands() {
			check(sub)
		}
	}
	check(new(app).root())
	for _, key := range config.Keys() {
		if !bytes.Contains(manual, []byte("| `"+key.Name+"` |")) {
			t.Errorf("docs/ lacks the setting %s", key.Name)
		}
	}
}
