package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/compat/internal/spy"
	"github.com/tensorswap/tswap/internal/rig"
)

// A command is a step that runs tswap with --json, and lists the fields that it prints.
type command struct {
	name, args string
	// endless marks one that runs until it is stopped.
	endless bool
}

func (c command) String() string { return "tswap " + c.name }

func (c command) take(t *tour) error {
	if !slices.Contains(t.found["commands"], c.String()) {
		return nil // It is newer than this build, or the lists will show that it is gone.
	}
	log := t.rig.Path("log")
	t.node.Setenv(spy.LogEnv, log)
	p, err := t.run(c.name + " --json " + c.args)
	t.node.Setenv(spy.LogEnv, "")
	if err != nil {
		return err
	}
	var out string
	if c.endless {
		out, err = p.Line("{")
		p.Kill()
	} else {
		out, err = p.Wait()
	}
	for _, line := range lines(out) {
		err = errors.Join(err, t.addAnswer(c.String(), line, log))
	}
	return err
}

// run starts tswap on the daemon's repo.
func (t *tour) run(line string) (*rig.Process, error) {
	args := strings.Fields(line)
	for i, arg := range args {
		args[i] = t.expand(arg)
	}
	return t.node.Start(args...)
}

// A preparation is a step that sets the stage for later ones.
type preparation struct {
	name string
	run  func(*tour) error
}

func (p preparation) String() string     { return p.name }
func (p preparation) take(t *tour) error { return p.run(t) }

// remember runs a command, and keeps what it prints as $name.
func remember(name, line string) step {
	return preparation{line, func(t *tour) error {
		p, err := t.run(line)
		if err != nil {
			return err
		}
		out, err := p.Wait()
		t.values[name] = strings.TrimSpace(out)
		return err
	}}
}

// stalledFetch starts a fetch that cannot end, and keeps its ID as $SESSION.
var stalledFetch = preparation{"start a fetch", func(t *tour) error {
	_, err := t.run("cat $ABSENT --from $PEER --timeout " + tourTimeout.String())
	if err != nil {
		return err
	}
	var list struct {
		Sessions []struct {
			ID    int
			State string
		}
	}
	return t.poll(&list, "sessions", func() bool {
		for _, s := range list.Sessions {
			if s.State == "active" {
				t.values["SESSION"] = fmt.Sprint(s.ID)
				return true
			}
		}
		return false
	})
}}

// bannedLiar has the node ban $LIAR.
var bannedLiar = preparation{"ban a gateway", func(t *tour) error {
	p, err := t.run("cat $ABSENT --from $LIAR --timeout " + tourTimeout.String())
	if err != nil {
		return err
	}
	defer p.Kill()
	var list struct{ Peers []struct{ State string } }
	return t.poll(&list, "peers", func() bool {
		return slices.ContainsFunc(list.Peers, func(p struct{ State string }) bool { return p.State == "failed" })
	})
}}

// poll decodes a command's JSON into result until done says so.
func (t *tour) poll(result any, name string, done func() bool) error {
	const patience, period = 30 * time.Second, 20 * time.Millisecond
	for began := time.Now(); time.Since(began) < patience; time.Sleep(period) {
		if err := t.node.RunJSON(result, name, "--json"); err != nil {
			return err
		}
		if done() {
			return nil
		}
	}
	return fmt.Errorf("after %v, tswap %s still shows %+v", patience, name, result)
}
