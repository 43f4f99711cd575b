// Package errkind makes errors that match a sentinel under errors.Is, and whose
// message does not repeat the sentinel's.
package errkind

import (
	"fmt"

	"github.com/tensorswap/tswap/node"
)

type kindError struct {
	message string
	kind    error
}

func (e kindError) Error() string { return e.message }
func (e kindError) Unwrap() error { return e.kind }

// New returns an error that reads as message and matches kind.
func New(kind error, message string) error { return kindError{message, kind} }

// Invalid returns an error that matches node.ErrInvalid, which stands for a mistake
// in what the user or the client asked for.
func Invalid(format string, args ...any) error {
	return New(node.ErrInvalid, fmt.Sprintf(format, args...))
}
