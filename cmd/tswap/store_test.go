package main

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tensorswap/tswap/internal/rig"
)

type scriptCommands = map[string]func(*testscript.TestScript, bool, []string)

func runStoreScripts(t *testing.T, p testscript.Params, more scriptCommands) {
	fixture, err := filepath.Abs("testdata/repo-v1")
	if err != nil {
		t.Fatal(err)
	}
	p.RequireExplicitExec = true
	p.Setup = func(env *testscript.Env) error {
		env.Setenv("TSWAP_NETWORK", "private")
		env.Setenv("TSWAP_LISTEN", "/ip4/127.0.0.1/tcp/0")
		env.Setenv("TSWAP_REPO", filepath.Join(env.WorkDir, "repo"))
		env.Setenv("FIXTURE", fixture)
		env.Values[processes{}] = map[string]*process{}
		return nil
	}
	p.Cmds = scriptCommands{
		"model": scriptModel, "await": scriptAwait, "capture": scriptCapture, "field": scriptField, "exits": scriptExits,
		"below": scriptBelow, "start": scriptStart, "ends": scriptEnds,
		"flip": scriptFlip, "snapshot": scriptSnapshot, "copytree": scriptCopyTree,
	}
	maps.Copy(p.Cmds, more)
	testscript.Run(t, p)
}

func TestStoreScripts(t *testing.T) {
	runStoreScripts(t, testscript.Params{Dir: "testdata/store"}, nil)
}

// This is a share of the kills that the interop tests make.
func TestWhatWasAcknowledgedSurvivesKills(t *testing.T) {
	t.Parallel()
	program, err := exec.LookPath("tswap")
	if err != nil {
		t.Fatal(err)
	}
	r, err := rig.New(t.Context(), rig.Programs{Tswap: program}, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	if kills, err := r.Crash(100, 2); err != nil || kills < 8 {
		t.Fatalf("%d kills: %v", kills, err)
	}
}

// flip GLOB flips a bit in the middle of the largest file that matches.
func scriptFlip(ts *testscript.TestScript, _ bool, args []string) {
	paths, err := filepath.Glob(ts.MkAbs(args[0]))
	ts.Check(err)
	var path string
	var data []byte
	for _, p := range paths {
		if content := ts.ReadFile(p); len(content) > len(data) {
			path = p
			data = []byte(content)
		}
	}
	data[len(data)/2] ^= 1
	ts.Check(os.WriteFile(path, data, 0o600))
}

// snapshot DIR FILE writes the name, time, mode and hash of all under DIR to FILE.
func scriptSnapshot(ts *testscript.TestScript, _ bool, args []string) {
	var list bytes.Buffer
	ts.Check(filepath.Walk(ts.MkAbs(args[0]), func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			content, _ := os.ReadFile(path) // a folder has none
			fmt.Fprintf(&list, "%s %d %v %x\n", path, info.ModTime().UnixNano(), info.Mode(), sha256.Sum256(content))
		}
		return err
	}))
	ts.Check(os.WriteFile(ts.MkAbs(args[1]), list.Bytes(), 0o600))
}

// copytree FROM TO copies a folder.
func scriptCopyTree(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(os.CopyFS(ts.MkAbs(args[1]), os.DirFS(ts.MkAbs(args[0]))))
}
