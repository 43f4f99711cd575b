package rig

import (
	"bytes"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
)

const ballast = 64 << 20

// TestMain lets the test binary stand in for a program under test.
func TestMain(m *testing.M) {
	switch os.Getenv("RIG_ROLE") {
	case "fail":
		fmt.Fprintln(os.Stderr, "no such repo"+os.Getenv("TSWAP_REPO"))
		os.Exit(3)
	case "daemon":
		held := bytes.Repeat([]byte{1}, ballast)
		fmt.Println("starting\nready now")
		time.Sleep(time.Minute)
		runtime.KeepAlive(held)
	default:
		m.Run()
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newRig(t *testing.T) *Rig {
	t.Helper()
	r, err := New(t.Context(), Programs{}, t.TempDir())
	check(t, err)
	t.Cleanup(func() { check(t, r.Close()) })
	return r
}

func play(t *testing.T, r *Rig, role string) *Process {
	t.Helper()
	self, err := os.Executable()
	check(t, err)
	p, err := r.Start(Command{Env: []string{"RIG_ROLE=" + role}, Args: []string{self}})
	check(t, err)
	return p
}

func TestCloseLeavesNothing(t *testing.T) {
	r := newRig(t)
	p := play(t, r, "daemon")
	if line, err := p.Line("ready"); line != "ready now" {
		t.Fatalf("got %q, %v", line, err)
	}
	if got := Meter(p, nil)().PeakAnon; (got >= ballast) != (runtime.GOOS == "linux") {
		t.Errorf("a process that holds %d bytes measures %d", ballast, got)
	}
	check(t, r.Close())
	if _, err := os.Stat(r.dir); !p.exited() || !os.IsNotExist(err) {
		t.Errorf("the process has ended: %v; the folder: %v", p.exited(), err)
	}
}

func TestAFailureQuotesStderrAndTheUsersSettingsStayOut(t *testing.T) {
	t.Setenv("TSWAP_REPO", " as the user's own")
	p := play(t, newRig(t), "fail")
	_, notReady := p.Line("ready")
	_, failed := p.Wait()
	for _, err := range []error{notReady, failed, p.Stop()} {
		if err == nil || !strings.HasSuffix(err.Error(), "\nno such repo") || !strings.Contains(err.Error(), "exit status 3") {
			t.Errorf("got %v", err)
		}
	}
}

// listen serves one connection on the host.
func listen(t *testing.T, h *Host, serve func(net.Conn)) string {
	t.Helper()
	var l net.Listener
	check(t, h.do(func() (err error) { l, err = net.Listen("tcp4", h.IP()+":0"); return err }))
	t.Cleanup(func() { l.Close() })
	go func() {
		if c, err := l.Accept(); err == nil {
			defer c.Close()
			serve(c)
		}
	}()
	return l.Addr().String()
}

func TestDelayHoldsBytesBackAndKeepsThemWhole(t *testing.T) {
	const roundTrip = 60 * time.Millisecond
	addr, err := newRig(t).Delay(nil, nil, listen(t, nil, func(c net.Conn) { _, _ = io.Copy(c, c) }), roundTrip)
	check(t, err)
	c, err := net.Dial("tcp4", addr)
	check(t, err)
	defer c.Close()
	sent, began := bytes.Repeat([]byte("0123456"), 100_000), time.Now()
	_, err = c.Write(sent)
	check(t, err)
	check(t, c.(*net.TCPConn).CloseWrite())
	got, err := io.ReadAll(c)
	if took := time.Since(began); err != nil || !bytes.Equal(got, sent) || took < roundTrip {
		t.Errorf("got %d of %d bytes after %v: %v", len(got), len(sent), took, err)
	}
}

func TestTreeFindsEachKindOfDifference(t *testing.T) {
	for says, change := range map[string]func(dir string) error{
		"differs":             func(dir string) error { return os.WriteFile(filepath.Join(dir, "a"), []byte("y"), 0o644) },
		"is missing":          func(dir string) error { return os.Remove(filepath.Join(dir, "a")) },
		"not in the original": func(dir string) error { return os.Mkdir(filepath.Join(dir, "b"), 0o755) },
	} {
		dir := t.TempDir()
		check(t, os.WriteFile(filepath.Join(dir, "a"), []byte("x"), 0o644))
		tree, err := ReadTree(dir)
		check(t, err)
		check(t, tree.Check(dir))
		check(t, change(dir))
		if err := tree.Check(dir); err == nil || !strings.Contains(err.Error(), says) {
			t.Errorf("got %v, want %q", err, says)
		}
	}
}

func TestCheckTensorsWantsJustTheChosenOnes(t *testing.T) {
	r := newRig(t)
	file := func(tensors ...synth.Tensor) string {
		path := r.Path("t.safetensors")
		check(t, os.WriteFile(path, synth.Safetensors(tensors...), 0o644))
		return path
	}
	tensor := func(name, dtype string, value byte) synth.Tensor {
		return synth.Tensor{Name: name, DType: dtype, Shape: []int64{1}, Data: []byte{value}}
	}
	a, b := tensor("a", "U8", 1), tensor("b", "U8", 2)
	whole := file(a, b)
	check(t, CheckTensors(file(b), whole, "b"))
	for i, wrong := range []string{whole, file(), file(a), file(tensor("b", "I8", 2)), file(tensor("b", "U8", 3))} {
		if CheckTensors(wrong, whole, "b") == nil {
			t.Errorf("wrong file %d passed", i)
		}
	}
}
