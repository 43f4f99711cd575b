//go:build !linux

package rig

import (
	"fmt"
	"io"
	"syscall"
	"time"
)

func childAttributes() *syscall.SysProcAttr { return nil }

// SyncDisks does nothing outside Linux.
func SyncDisks() {}

func cpuTime(*Process) time.Duration { return 0 }
func anonMemory(int) int64           { return 0 }

// No namespace can be made here, so these methods are never called.
type namespace struct{}

func newNamespace() (*namespace, error) {
	return nil, fmt.Errorf("%w: they need Linux", ErrNoNamespaces)
}

func (*namespace) do(func() error) error           { return ErrNoNamespaces }
func (*namespace) close() error                    { return ErrNoNamespaces }
func (*namespace) path() string                    { return "" }
func (*namespace) traffic(string) (Traffic, error) { return Traffic{}, ErrNoNamespaces }

func openTUN(string, bool) (io.ReadWriteCloser, error) { return nil, ErrNoNamespaces }
