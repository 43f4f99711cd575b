package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
)

var crashCommands = []string{"add", "get", "pin add", "gc"}

// Crash kills tswap until each of add, get, pin add and gc has been cut short the given number of
// times. The seed picks the order, the content, the moment as a share of the
// command's time, and whether the command works through a daemon, which is then
// what dies. Commands that finish first do not count, but their daemon is killed
// the moment that they report success.
//
// After each kill the repo must open and verify, hold every pin that was
// acknowledged and no other but the one in progress, and leave an output that is
// whole or absent. Crash returns how many kills it made in all.
func (r *Rig) Crash(seed uint64, times int) (kills int, err error) {
	c := &crasher{
		rig: r, random: rand.New(rand.NewPCG(seed, 0)), node: r.Tswap(TswapOptions{}), origin: r.Tswap(TswapOptions{}),
		pinned: map[string]bool{}, takes: map[string]time.Duration{},
	}
	if err := c.setUp(seed); err != nil {
		return 0, err
	}
	for range times {
		for _, i := range c.random.Perm(len(crashCommands)) {
			for cut := false; !cut; {
				if cut, err = c.round(crashCommands[i]); err != nil {
					return c.kills, fmt.Errorf("seed %d, after %d kills, the last in %s: %w", seed, c.kills, crashCommands[i], err)
				}
			}
		}
	}
	return c.kills, errors.Join(c.finish(), c.origin.StopDaemon())
}

type crashModel struct {
	path, cid string
	tree      Tree
	out       string // where a get that was cut short is to go on
}

type crasher struct {
	rig          *Rig
	random       *rand.Rand
	node, origin *Tswap
	models       []*crashModel
	pinned       map[string]bool          // as acknowledged
	takes        map[string]time.Duration // by kind of run
	startup      time.Duration            // before a command touches anything
	kills        int
}

func (c *crasher) setUp(seed uint64) error {
	// Two pairs of versions, so that pins share blocks, and enough bytes for several
	// commits to each command.
	for i := range 4 {
		m := &crashModel{path: c.rig.Path("model.safetensors"), out: c.rig.Path("out")}
		err := synth.Write(m.path, synth.Spec{Size: 8 << 20, Seed: seed + uint64(i/2), Retrained: []int{1, 2, 3, 4, 5, 6}[:i%2*6]})
		if err == nil {
			m.tree, err = ReadTree(m.path)
		}
		if err == nil {
			m.cid, err = c.origin.Add(m.path, "--in-place")
		}
		if err != nil {
			return err
		}
		c.models = append(c.models, m)
	}
	p, err := c.node.Start("version")
	if err != nil {
		return err
	}
	c.startup = p.Elapsed() / 2
	return c.origin.StartDaemon()
}

// pick returns a model that is pinned, or one that is not.
func (c *crasher) pick(pinned bool) *crashModel {
	for _, i := range c.random.Perm(len(c.models)) {
		if m := c.models[i]; c.pinned[m.cid] == pinned {
			return m
		}
	}
	return nil
}

func (c *crasher) unpin(m *crashModel) error {
	delete(c.pinned, m.cid)
	_, err := c.node.Run("pin", "rm", m.cid)
	return err
}

// prepare gives a command real work, and returns its model and arguments.
func (c *crasher) prepare(command string) (m *crashModel, args []string, err error) {
	m = c.pick(false)
	if command == "gc" && len(c.pinned) < 2 {
		c.pinned[m.cid] = true
		_, err = c.node.Add(m.path)
	}
	if err == nil && (command == "gc" || m == nil) {
		m = c.pick(true)
		err = c.unpin(m)
	}
	from := []string{"--from", c.origin.Addr, "--listen", TCP.Listen(nil)}
	switch command {
	case "add":
		args = []string{"add", m.path, fmt.Sprintf("--in-place=%v", c.random.IntN(4) == 0)}
	case "get":
		args = append([]string{"get", m.cid, "-o", m.out, fmt.Sprintf("--keep=%v", c.random.IntN(2) == 0)}, from...)
	case "pin add":
		args = append([]string{"pin", "add", m.cid}, from...)
	default:
		args = []string{"gc"}
	}
	return m, args, err
}

// round runs a command once, and reports whether the kill cut it short.
func (c *crasher) round(command string) (cut bool, err error) {
	share, resident := c.random.Float64(), c.random.IntN(3) == 0
	m, args, err := c.prepare(command)
	if err == nil && resident {
		err = c.node.startDaemon("ready", []string{"daemon", "--listen", TCP.Listen(nil)})
	}
	if err != nil {
		return false, err
	}
	p, err := c.node.Start(args...)
	if err != nil {
		return false, err
	}
	kind := fmt.Sprint(command, resident)
	wait := time.Minute // the first run of a kind is timed
	if takes, known := c.takes[kind]; known {
		skip := min(c.startup, takes/2)
		wait = skip + time.Duration(share*float64(takes-skip))
		c.takes[kind] += takes / 20 // so that the end stays within reach
	}
	select {
	case <-p.Done():
		if _, err := p.Wait(); err != nil {
			return false, err
		}
		c.takes[kind] = p.Elapsed()
	case <-time.After(wait):
		cut = true
	}
	if resident {
		c.node.Daemon.Kill()
		c.node.Daemon = nil
	}
	p.Kill()
	if !cut && !resident {
		return false, c.record(command, args, m, true)
	}
	c.kills++
	printed, _ := p.Wait()
	return cut, errors.Join(c.compare(command, args, m, printed != ""), c.verify())
}

func makesPin(command string, args []string) bool {
	return command == "add" || command == "pin add" || slices.Contains(args, "--keep=true")
}

// record notes what a command has acknowledged, and checks and clears its output.
func (c *crasher) record(command string, args []string, m *crashModel, acknowledged bool) error {
	if acknowledged && makesPin(command, args) {
		c.pinned[m.cid] = true
	}
	if _, err := os.Stat(m.out); command != "get" || !acknowledged && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := m.tree.Check(m.out); err != nil {
		return err
	}
	if acknowledged {
		// The node serves a download from where it lies.
		if _, err := c.node.Run("verify", "-q", m.cid); err != nil {
			return fmt.Errorf("a download that was acknowledged is not held: %w", err)
		}
	}
	return os.Remove(m.out)
}

func (c *crasher) compare(command string, args []string, m *crashModel, acknowledged bool) error {
	if err := c.record(command, args, m, acknowledged); err != nil {
		return err
	}
	out, err := c.node.Run("pin", "ls", "-q")
	if err != nil {
		return err
	}
	have := slices.Sorted(strings.FieldsSeq(out))
	if makesPin(command, args) && slices.Contains(have, m.cid) {
		c.pinned[m.cid] = true // it was done, and only not yet reported
	}
	if want := slices.Sorted(maps.Keys(c.pinned)); !slices.Equal(have, want) {
		return fmt.Errorf("the pins are %v, and %v were acknowledged", have, want)
	}
	return nil
}

func (c *crasher) verify() error {
	var found struct {
		Whole bool
		Roots int
	}
	if err := c.node.RunJSON(&found, "verify", "--json"); err != nil {
		return err
	}
	if !found.Whole || found.Roots != len(c.pinned) {
		return fmt.Errorf("verify found %+v, with %d pins", found, len(c.pinned))
	}
	return nil
}

// finish reads each pin back with no peer's help, and then sees that the crashes
// have left nothing that GC cannot remove.
func (c *crasher) finish() error {
	for m := c.pick(true); m != nil; m = c.pick(true) {
		out := c.rig.Path("out")
		if _, err := c.node.Get(m.cid, out); err != nil {
			return err
		}
		if err := errors.Join(m.tree.Check(out), c.unpin(m)); err != nil {
			return err
		}
	}
	var left struct {
		DiskBytes int64 `json:"disk_bytes"`
	}
	if err := c.node.RunJSON(&left, "gc", "--json"); err != nil {
		return err
	}
	const most = 6 << 20
	if left.DiskBytes > most {
		return fmt.Errorf("with no pins, gc leaves %d bytes", left.DiskBytes)
	}
	return nil
}
