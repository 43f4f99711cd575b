//go:build !linux

package disk

import (
	"errors"
	"os"
)

// StartWriteback does nothing: only Linux takes the hint.
func StartWriteback(*os.File, int64, int64) {}

// Prime does nothing: only Linux gains by it.
func Prime(*os.File, int64) {}

// Gather does nothing, likewise.
func Gather(*os.File, int64) {}

// Release does nothing: only on Linux is space reserved.
func Release(*os.File, int64, int64) {}

// Memory returns 0: only Linux is asked.
func Memory() int64 { return 0 }

// Evict does nothing: only Linux takes the hint.
func Evict(string) {}

func reserve(*os.File, int64, int64) error { return errors.ErrUnsupported }
