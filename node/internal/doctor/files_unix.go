//go:build unix

package doctor

import "golang.org/x/sys/unix"

// openFileLimit returns how many files the process may have open, or 0 for any number.
func openFileLimit() uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return 0
	}
	return limit.Cur
}
