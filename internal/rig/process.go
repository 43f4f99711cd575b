package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	readyTimeout = time.Minute
	stopTimeout  = 30 * time.Second
	errorTail    = 2000 // bytes of stderr that an error quotes
)

// Command says what to run, and where.
type Command struct {
	Host *Host    // nil for the machine's own network
	Env  []string // added to the environment, from which tswap's and kubo's settings are removed
	Args []string // the program, then its arguments

	Stdout *os.File // nil to collect it for Wait and Line
}

// A Process is a command that has started.
type Process struct {
	cmd            *exec.Cmd
	stdout, stderr output
	started        time.Time

	done  chan struct{} // closed once the fields below are set
	ended time.Time
	err   error
}

// output collects what a process prints, and signals each write.
type output struct {
	mu    sync.Mutex
	text  strings.Builder
	wrote chan struct{}
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	select {
	case o.wrote <- struct{}{}:
	default:
	}
	return o.text.Write(p)
}

func (o *output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Start starts c in the rig's folder. Close kills it if it is still running.
func (r *Rig) Start(c Command) (*Process, error) {
	p := &Process{cmd: exec.CommandContext(r.ctx, c.Args[0], c.Args[1:]...), done: make(chan struct{})}
	p.stdout.wrote = make(chan struct{}, 1)
	p.cmd.Dir, p.cmd.Stdout, p.cmd.Stderr = r.dir, &p.stdout, &p.stderr
	if c.Stdout != nil {
		p.cmd.Stdout = c.Stdout
	}
	p.cmd.Env = append(slices.DeleteFunc(os.Environ(), isNodeSetting), c.Env...)
	p.cmd.SysProcAttr = childAttributes()
	p.cmd.WaitDelay = time.Second
	p.started = time.Now()
	if err := c.Host.do(p.cmd.Start); err != nil {
		return nil, err
	}
	go func() {
		p.err = p.cmd.Wait()
		p.ended = time.Now()
		close(p.done)
	}()
	r.onClose(func() error { p.Kill(); return nil })
	return p, nil
}

func isNodeSetting(variable string) bool {
	return slices.ContainsFunc([]string{"TSWAP_", "IPFS_", "LIBP2P_", "GOLOG_"},
		func(prefix string) bool { return strings.HasPrefix(variable, prefix) })
}

// Run runs c to its end and returns its stdout.
func (r *Rig) Run(c Command) (string, error) {
	p, err := r.Start(c)
	if err != nil {
		return "", err
	}
	return p.Wait()
}

// Wait returns the process's stdout once it has ended. A failure names the
// command, quotes the end of its stderr and wraps an *exec.ExitError.
func (p *Process) Wait() (string, error) {
	<-p.done
	if p.err != nil {
		return p.stdout.String(), p.failure(p.err)
	}
	return p.stdout.String(), nil
}

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Elapsed waits for the process to end, and returns how long it ran.
func (p *Process) Elapsed() time.Duration {
	<-p.done
	return p.ended.Sub(p.started)
}

// Stderr returns what the process has printed there so far.
func (p *Process) Stderr() string { return p.stderr.String() }

// Line waits for a line of stdout that contains text, and returns it trimmed.
func (p *Process) Line(text string) (string, error) {
	timeout := time.After(readyTimeout)
	for ended := false; ; {
		for line := range strings.Lines(p.stdout.String()) {
			if strings.Contains(line, text) && strings.HasSuffix(line, "\n") {
				return strings.TrimSpace(line), nil
			}
		}
		if ended {
			return "", p.failure(fmt.Errorf("ended (%v) without printing %q", p.cmd.ProcessState, text))
		}
		select {
		case <-p.stdout.wrote:
		case <-p.done:
			ended = true
		case <-timeout:
			return "", p.failure(fmt.Errorf("did not print %q within %v", text, readyTimeout))
		}
	}
}

// Stop interrupts the process as Ctrl-C does, and waits for it to end. It is an
// error if the process had failed before, crashes, or has to be killed.
func (p *Process) Stop() error {
	if p.exited() {
		_, err := p.Wait()
		return err
	}
	if p.cmd.Process.Signal(os.Interrupt) != nil {
		p.Kill() // Windows cannot interrupt another process.
		return nil
	}
	select {
	case <-p.done:
	case <-time.After(stopTimeout):
		p.Kill()
		return p.failure(errors.New("ignored an interrupt"))
	}
	const interrupted, signalled = 130, -1
	if code := p.cmd.ProcessState.ExitCode(); code != 0 && code != interrupted && code != signalled {
		return p.failure(p.err)
	}
	return nil
}

// Kill ends the process at once, and waits until it is gone.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // It fails only if the process has ended.
	<-p.done
}

func (p *Process) exited() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

func (p *Process) failure(err error) error {
	name := strings.Join(append([]string{filepath.Base(p.cmd.Args[0])}, p.cmd.Args[1:]...), " ")
	stderr := strings.TrimSpace(p.Stderr())
	if stderr == "" {
		return fmt.Errorf("%s: %w", name, err)
	}
	return fmt.Errorf("%s: %w\n%s", name, err, stderr[max(0, len(stderr)-errorTail):])
}
