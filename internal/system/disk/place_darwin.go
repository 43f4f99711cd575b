package disk

import "golang.org/x/sys/unix"

func exchange(a, b string) error { return unix.RenamexNp(a, b, unix.RENAME_SWAP) }

func isMountRoot(string) bool { return false }

// HasDefaultACL reports false: on macOS the umask always applies.
func HasDefaultACL(string) bool { return false }

func copyACLs(_, _ string) error { return nil }
