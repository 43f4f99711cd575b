package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/internal/content/synth"
)

// These are the commands that the scripts in testdata have beyond testscript's own.

// model PATH SIZE [SEED] writes a safetensors file.
func scriptModel(ts *testscript.TestScript, _ bool, args []string) {
	size, err := config.ParseSize(args[1])
	ts.Check(err)
	seed, _ := strconv.ParseUint(args[len(args)-1], 10, 64)
	ts.Check(synth.Write(ts.MkAbs(args[0]), synth.Spec{Size: size, Seed: seed}))
}

// await PATTERN ARGS... runs tswap until its stdout matches, or with -file PATH in
// place of ARGS, reads that file until it does.
func scriptAwait(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile(args[0])
	for deadline := time.Now().Add(2 * time.Minute); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if args[1] == "-file" {
			if text, _ := os.ReadFile(ts.MkAbs(args[2])); pattern.Match(text) {
				return
			}
		} else if ts.Exec("tswap", args[1:]...) == nil && pattern.MatchString(ts.ReadFile("stdout")) {
			return
		}
	}
	ts.Fatalf("%v never matched %s", args[1:], pattern)
}

// capture NAME [FILE] sets a variable to the last stdout, or to a file.
func scriptCapture(ts *testscript.TestScript, _ bool, args []string) {
	ts.Setenv(args[0], strings.TrimSpace(ts.ReadFile(append(args, "stdout")[1])))
}

// field NAME PATH sets a variable to a field of the last stdout's JSON.
func scriptField(ts *testscript.TestScript, _ bool, args []string) {
	var value any
	d := json.NewDecoder(strings.NewReader(ts.ReadFile("stdout")))
	d.UseNumber()
	ts.Check(d.Decode(&value))
	for step := range strings.SplitSeq(args[1], ".") {
		if i, err := strconv.Atoi(step); err == nil {
			value = value.([]any)[i]
			continue
		}
		value = value.(map[string]any)[step]
		if value == nil {
			ts.Fatalf("there is no %s", args[1])
		}
	}
	ts.Setenv(args[0], fmt.Sprint(value))
}

func exitCode(err error) int {
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	return 0
}

// exits CODE PATTERN ARGS... runs tswap, which must say one matching line on
// stderr, nothing on stdout, and exit with CODE.
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	code := exitCode(ts.Exec("tswap", args[2:]...))
	stderr := ts.ReadFile("stderr")
	if strconv.Itoa(code) != args[0] || strings.Count(stderr, "\n") != 1 || !regexp.MustCompile(args[1]).MatchString(stderr) || ts.ReadFile("stdout") != "" {
		ts.Fatalf("exit code %d, stderr %q", code, stderr)
	}
}

// process is a tswap that a script has started.
type process struct {
	*exec.Cmd
	done chan struct{}
}

// start NAME ARGS... runs tswap in the background, with its output in NAME.out and
// NAME.err.
func scriptStart(ts *testscript.TestScript, _ bool, args []string) {
	p := &process{exec.Command("tswap", args[1:]...), make(chan struct{})}
	p.Dir = ts.MkAbs(".")
	for _, name := range []string{"TSWAP_NETWORK", "TSWAP_LISTEN", "TSWAP_REPO", "GOCOVERDIR", "GORACE"} {
		p.Env = append(p.Env, name+"="+ts.Getenv(name))
	}
	for suffix, to := range map[string]*io.Writer{".out": &p.Stdout, ".err": &p.Stderr} {
		f, err := os.Create(ts.MkAbs(args[0] + suffix))
		ts.Check(err)
		defer f.Close()
		*to = f
	}
	ts.Check(p.Start())
	go func() {
		_ = p.Wait()
		close(p.done)
	}()
	ts.Defer(func() {
		_ = p.Process.Kill()
		<-p.done
	})
	ts.Value(processes{}).(map[string]*process)[args[0]] = p
}

// processes is the key of a script's processes, by name.
type processes struct{}

// ends NAME CODE [INT|KILL] signals a started tswap, if asked, and waits for its
// exit code.
func scriptEnds(ts *testscript.TestScript, _ bool, args []string) {
	p := ts.Value(processes{}).(map[string]*process)[args[0]]
	if len(args) > 2 {
		ts.Check(p.Process.Signal(map[string]os.Signal{"INT": os.Interrupt, "KILL": os.Kill}[args[2]]))
	}
	<-p.done
	if strconv.Itoa(p.ProcessState.ExitCode()) != args[1] {
		ts.Fatalf("exit code %d; stderr: %s", p.ProcessState.ExitCode(), ts.ReadFile(args[0]+".err"))
	}
}

// paste LINE ARGS... runs a line that tswap printed.
func scriptPaste(ts *testscript.TestScript, _ bool, args []string) {
	words := append(strings.Fields(args[0]), args[1:]...)
	ts.Check(ts.Exec(words[0], words[1:]...))
}

// below A B checks that one number is less than another.
func scriptBelow(ts *testscript.TestScript, _ bool, args []string) {
	a, errA := config.ParseSize(args[0])
	b, errB := config.ParseSize(args[1])
	ts.Check(errors.Join(errA, errB))
	if a >= b {
		ts.Fatalf("%d is not below %d", a, b)
	}
}

// match NAME PATTERN sets a variable to the first match in the last stdout.
func scriptMatch(ts *testscript.TestScript, _ bool, args []string) {
	found := regexp.MustCompile(args[1]).FindString(ts.ReadFile("stdout"))
	if found == "" {
		ts.Fatalf("nothing matches %s", args[1])
	}
	ts.Setenv(args[0], found)
}
