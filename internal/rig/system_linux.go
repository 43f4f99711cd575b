package rig

import (
	"fmt"
	"os"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// childAttributes has the kernel kill a child when the thread that started it
// ends. No thread of this package ends before the program does.
func childAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
}

// SyncDisks writes out all that the system has yet to write.
func SyncDisks() { unix.Sync() }

// numbersAfter parses the fields that follow the last marker in a file of
// /proc. A field that is no number is 0.
func numbersAfter(path, marker string, count int) ([]int64, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	at := strings.LastIndex(string(text), marker)
	if at < 0 {
		return nil, fmt.Errorf("%s lacks %q", path, marker)
	}
	numbers := make([]int64, count)
	fields := strings.Fields(string(text[at+len(marker):]))
	for i := range min(count, len(fields)) {
		numbers[i], _ = strconv.ParseInt(fields[i], 10, 64)
	}
	return numbers, nil
}

func cpuTime(p *Process) time.Duration {
	if !p.exited() {
		const user, system, tick = 11, 12, 10 * time.Millisecond
		if stat, err := numbersAfter(fmt.Sprintf("/proc/%d/stat", p.cmd.Process.Pid), ")", system+1); err == nil {
			return time.Duration(stat[user]+stat[system]) * tick
		}
		<-p.done
	}
	return p.cmd.ProcessState.UserTime() + p.cmd.ProcessState.SystemTime()
}

func anonMemory(pid int) int64 {
	kib, err := numbersAfter(fmt.Sprintf("/proc/%d/status", pid), "RssAnon:", 1)
	if err != nil {
		return 0 // The process has just ended.
	}
	return kib[0] << 10
}

// A namespace is a network namespace that one thread of this program lives in.
// Sockets and processes made on that thread belong to it. It has no name, so
// the kernel removes it with its last user.
type namespace struct {
	proc string // the thread's folder under /proc
	work chan func()
}

func newNamespace() (*namespace, error) {
	ns := &namespace{work: make(chan func())}
	entered := make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		home, err := os.Open("/proc/thread-self/ns/net")
		if err == nil {
			defer home.Close()
			err = unix.Unshare(unix.CLONE_NEWNET)
		}
		ns.proc = fmt.Sprintf("/proc/%d/task/%d", os.Getpid(), unix.Gettid())
		entered <- err
		if err != nil {
			return
		}
		for f := range ns.work {
			f()
		}
		if unix.Setns(int(home.Fd()), unix.CLONE_NEWNET) != nil {
			select {} // No other goroutine may run on a thread that is still inside.
		}
	}()
	if err := <-entered; err != nil {
		return nil, fmt.Errorf("%w: making one needs root: %w", ErrNoNamespaces, err)
	}
	return ns, nil
}

func (ns *namespace) do(f func() error) error {
	result := make(chan error)
	ns.work <- func() { result <- f() }
	return <-result
}

func (ns *namespace) close() error { close(ns.work); return nil }

func (ns *namespace) path() string { return ns.proc + "/ns/net" }

func (ns *namespace) traffic(device string) (Traffic, error) {
	const received, sent = 0, 8
	counters, err := numbersAfter(ns.proc+"/net/dev", device+":", sent+1)
	if err != nil {
		return Traffic{}, err
	}
	return Traffic{Sent: counters[sent], Received: counters[received]}, nil
}
