//go:build !unix

package node

// openFileLimit returns 0, for any number: Windows sets no such limit.
func openFileLimit() uint64 { return 0 }
