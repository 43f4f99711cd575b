//go:build interop

package interop

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// testTimeout ends a test's processes, so that a hang fails that test alone.
const testTimeout = 3 * time.Minute

var binDir string

var programs = sync.OnceValues(func() (p rig.Programs, err error) {
	p.Kubo, err = rig.BuildKubo(context.Background())
	if err == nil {
		p.Tswap, err = rig.BuildTswap(context.Background(), binDir)
	}
	return p, err
})

func TestMain(m *testing.M) {
	var err error
	if binDir, err = os.MkdirTemp("", "tswap-interop-"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(binDir)
	m.Run()
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// must unwraps a result or ends the test: root := must(node.Add(path))(t).
func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return v
	}
}

// newRig returns a rig that is closed when the test ends.
func newRig(t *testing.T) *rig.Rig {
	t.Helper()
	built := must(programs())(t)
	ctx, cancel := context.WithTimeout(context.Background(), testTimeout)
	t.Cleanup(cancel)
	r := must(rig.New(ctx, built, ""))(t)
	t.Cleanup(func() { check(t, r.Close()) })
	return r
}

// tswapDaemon starts a daemon that must still be healthy when the test ends.
func tswapDaemon(t *testing.T, r *rig.Rig, o rig.TswapOptions) *rig.Tswap {
	t.Helper()
	node := r.Tswap(o)
	check(t, node.StartDaemon())
	t.Cleanup(func() { check(t, node.StopDaemon()) })
	return node
}

// kuboDaemon starts a daemon and connects it to the addresses.
func kuboDaemon(t *testing.T, r *rig.Rig, o rig.KuboOptions, peers ...string) *rig.Kubo {
	t.Helper()
	node := must(r.Kubo(o))(t)
	check(t, node.StartDaemon())
	if len(peers) > 0 {
		check(t, node.Connect(peers...))
	}
	return node
}

// checkSame fails unless the file or folder got is a copy of want.
func checkSame(t *testing.T, got, want string) {
	t.Helper()
	check(t, must(rig.ReadTree(want))(t).Check(got))
}
