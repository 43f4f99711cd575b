//go:build !linux

package p2p

import (
	"errors"
	"syscall"
)

// useBBR fails: only Linux lets a program choose.
func useBBR(syscall.Conn) error { return errors.ErrUnsupported }
