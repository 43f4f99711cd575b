package main

import (
	"os"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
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
