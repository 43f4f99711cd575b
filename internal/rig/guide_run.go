package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
)

// guideShell starts each command. It restores what the machine's last command exported and
// where it stood, and has scp copy between the machines' homes, which lie side by side.
const guideShell = `exec 2>&1
set -eo pipefail
cd
if [ -f ~/.shell ]; then . ~/.shell; fi
scp() { cp "$1" ~/../"${2/://}"; }
`

const saveShell = `
{ export -p; printf 'cd %q\n' "$PWD"; } >~/.shell`

// placeholder matches what stands for a value that differs from run to run: a name such
// as <CID>, or a local or example host with its port.
var placeholder = regexp.MustCompile(`<[A-Z][A-Z0-9_]*>|(?:0\.0\.0\.0|127\.0\.0\.1|192\.0\.2\.\d+):\d+`)

// valueKey returns what a placeholder's value is kept under. For an address that is its
// port, since a server and its clients write the host differently.
func valueKey(placeholder string) string {
	return placeholder[strings.Index(placeholder, ":")+1:]
}

// guideRun is one pass through a guide. A machine is a home folder.
type guideRun struct {
	rig     *Rig
	dir     string
	env     []string
	values  map[string]string
	running map[string][]*Process // by machine
}

// RunGuide takes a guide's steps, on loopback and a private network. It fails at the first
// that does not do what the guide says. tswap must be on the PATH, which env may set.
func (r *Rig) RunGuide(g Guide, env ...string) error {
	run := &guideRun{rig: r, dir: r.Path("machines"), env: env, values: map[string]string{}, running: map[string][]*Process{}}
	if err := run.makeMachines(g); err != nil {
		return err
	}
	for _, s := range g.steps {
		if err := run.take(s); err != nil {
			return fmt.Errorf("%s:%d: %w", g.Name, s.line, err)
		}
	}
	var err error
	for _, processes := range run.running {
		for _, p := range processes {
			err = errors.Join(err, p.Stop())
		}
	}
	return err
}

// makeMachines gives each machine a link to the checkout, and the first one two versions
// of a model.
func (run *guideRun) makeMachines(g Guide) error {
	root, err := checkout(run.rig.ctx)
	if err != nil {
		return err
	}
	for _, s := range g.steps {
		home := filepath.Join(run.dir, s.machine)
		err := errors.Join(os.MkdirAll(home, 0o755), os.Symlink(root, filepath.Join(home, "tswap")))
		if err != nil && !errors.Is(err, os.ErrExist) {
			return err
		}
	}
	for name, nudged := range map[string]float64{"model": 0, "model-v2": 0.01} {
		dir := filepath.Join(run.dir, g.steps[0].machine, name)
		err := errors.Join(
			os.Mkdir(dir, 0o755),
			os.WriteFile(filepath.Join(dir, "config.json"), []byte(`{"model_type": "llama"}`+"\n"), 0o644),
			synth.Write(filepath.Join(dir, "model.safetensors"), synth.Spec{Size: 8 << 20, Nudged: nudged}))
		if err != nil {
			return err
		}
	}
	return nil
}

func (run *guideRun) take(s guideStep) error {
	home := filepath.Join(run.dir, s.machine)
	if s.file != "" {
		path := filepath.Join(home, s.file)
		return errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(s.content), 0o644))
	}
	if s.command == "^C" {
		return run.interrupt(s.machine)
	}
	command, err := run.fill(s.command)
	if err != nil {
		return err
	}
	keepsRunning := strings.HasSuffix(command, "# keeps running")
	script := guideShell + command + saveShell
	if keepsRunning {
		script = guideShell + "exec " + command
	}
	env := append([]string{"HOME=" + home, "TSWAP_NETWORK=private", "TSWAP_LISTEN=/ip4/127.0.0.1/tcp/0"}, run.env...)
	p, err := run.rig.Start(Command{Args: []string{"bash", "-c", script}, Env: env})
	if err != nil {
		return err
	}
	if keepsRunning {
		run.running[s.machine] = append(run.running[s.machine], p)
		err = run.await(p, s.prints)
	} else {
		err = run.finish(p, s)
	}
	if err != nil {
		return fmt.Errorf("%s$ %s\n%s%w", s.machine, command, p.stdout.String(), err)
	}
	return nil
}

// interrupt stops the last command that was left running on a machine.
func (run *guideRun) interrupt(machine string) error {
	processes := run.running[machine]
	last := len(processes) - 1
	if last < 0 {
		return fmt.Errorf("nothing is running on %s", machine)
	}
	run.running[machine] = processes[:last]
	return processes[last].Stop()
}

// fill puts values in a command's placeholders. An address that nothing has printed yet
// becomes a free port on loopback.
func (run *guideRun) fill(command string) (filled string, err error) {
	filled = placeholder.ReplaceAllStringFunc(command, func(name string) string {
		if value, ok := run.values[valueKey(name)]; ok {
			return value
		}
		if strings.HasPrefix(name, "<") {
			err = fmt.Errorf("no command has printed %s", name)
		}
		return "127.0.0.1:0"
	})
	return filled, err
}

// finish waits for a command to end, and checks how it ended and what it printed.
func (run *guideRun) finish(p *Process, s guideStep) error {
	<-p.done
	mustFail := strings.HasSuffix(s.command, "# fails")
	if mustFail && p.err == nil {
		return errors.New("it succeeded, and the guide says that it fails")
	}
	if !mustFail && p.err != nil {
		return p.err
	}
	return run.match(p.stdout.String()+"\n", s.prints)
}

// await waits until a command that keeps running has printed the lines.
func (run *guideRun) await(p *Process, lines []string) error {
	if len(lines) == 0 {
		return errors.New("a command that keeps running must show the line which says that it is ready")
	}
	timeout := time.After(readyTimeout)
	for {
		err := run.match(p.stdout.String(), lines)
		if err == nil {
			return nil
		}
		select {
		case <-p.stdout.wrote:
		case <-p.done:
			return errors.Join(errors.New("it ended, and the guide says that it keeps running"), p.err)
		case <-timeout:
			return err
		}
	}
}

// match finds the lines, in order, among the whole lines of output. It keeps the values
// of the placeholders that it meets for the first time.
func (run *guideRun) match(output string, lines []string) error {
	for _, line := range lines {
		pattern, keys := run.pattern(line)
		at := pattern.FindStringSubmatchIndex(output)
		if at == nil {
			return fmt.Errorf("it did not print %q", line)
		}
		for i, key := range keys {
			run.values[key] = output[at[2*i+2]:at[2*i+3]]
		}
		output = output[at[1]:]
	}
	return nil
}

// pattern returns what matches a line of a guide, and the key of each of its groups.
func (run *guideRun) pattern(line string) (_ *regexp.Regexp, keys []string) {
	line = strings.Join(strings.Fields(line), " ")
	literal := strings.NewReplacer(" ", `[ \t]+`, "…", ".*")
	var pattern strings.Builder
	end := 0
	for _, at := range placeholder.FindAllStringIndex(line, -1) {
		pattern.WriteString(literal.Replace(regexp.QuoteMeta(line[end:at[0]])))
		end = at[1]
		key := valueKey(line[at[0]:at[1]])
		if value, ok := run.values[key]; ok {
			pattern.WriteString(regexp.QuoteMeta(value))
			continue
		}
		keys = append(keys, key)
		if strings.HasPrefix(key, "<") {
			pattern.WriteString(`(\S+)`)
		} else {
			pattern.WriteString(`(127\.0\.0\.1:\d+)`)
		}
	}
	pattern.WriteString(literal.Replace(regexp.QuoteMeta(line[end:])))
	return regexp.MustCompile(`(?m)^[ \t]*` + pattern.String() + `[ \t]*\n`), keys
}
