//go:build !unix

package doctor

// openFileLimit returns 0, for any number: Windows sets no such limit.
func openFileLimit() uint64 { return 0 }
