// Package rig runs tswap and kubo as real processes, for the benchmark and the
// interop tests.
//
// Every node gets a fresh repo and speaks only on loopback, or in a network
// namespace that has no link to the machine's own. A Rig owns what it makes:
// Close ends its processes and removes its files and namespaces. On Linux the
// processes and namespaces go even if the program is killed.
package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
)

// Programs holds the paths of the executables under test.
type Programs struct{ Tswap, Kubo string }

// A Rig is a scratch folder and all that runs in it. It is safe for concurrent use.
type Rig struct {
	ctx      context.Context
	programs Programs
	dir      string
	serial   atomic.Int64

	mu       sync.Mutex
	cleanups []func() error
}

// New makes a rig in a new folder under parent ("" for the system's temporary
// folder). Its processes are killed when ctx ends.
func New(ctx context.Context, programs Programs, parent string) (*Rig, error) {
	dir, err := os.MkdirTemp(parent, "tswap-rig-")
	if err != nil {
		return nil, err
	}
	r := &Rig{ctx: ctx, programs: programs}
	r.onClose(func() error { return os.RemoveAll(dir) })
	if r.dir, err = filepath.Abs(dir); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

// Within calls f with a rig of its own, as from New, and closes it when f returns.
func (r *Rig) Within(ctx context.Context, f func(*Rig) error) error {
	inner, err := New(ctx, r.programs, r.dir)
	if err != nil {
		return err
	}
	err = f(inner)
	return errors.Join(err, inner.Close())
}

// Path returns a new absolute path in the rig's folder that ends in name.
// Nothing exists there yet.
func (r *Rig) Path(name string) string {
	return filepath.Join(r.dir, fmt.Sprintf("%d-%s", r.serial.Add(1), name))
}

// Close undoes all that the rig did, in reverse order.
func (r *Rig) Close() error {
	r.mu.Lock()
	cleanups := r.cleanups
	r.cleanups = nil
	r.mu.Unlock()
	var err error
	for _, cleanup := range slices.Backward(cleanups) {
		err = errors.Join(err, cleanup())
	}
	return err
}

func (r *Rig) onClose(cleanup func() error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cleanups = append(r.cleanups, cleanup)
}
