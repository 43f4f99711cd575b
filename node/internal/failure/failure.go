// Package failure holds the kinds of error that several parts of a node return.
package failure

import (
	"errors"
	"fmt"
	"io/fs"
)

// Package node exports these under the same names.
var (
	ErrInvalid = errors.New("invalid argument")
	ErrNotFile = errors.New("not a file")
)

// Invalid returns an error that has just the given text, and matches ErrInvalid.
func Invalid(format string, args ...any) error { return invalid(fmt.Sprintf(format, args...)) }

type invalid string

func (e invalid) Error() string      { return string(e) }
func (invalid) Is(target error) bool { return target == ErrInvalid }

// NoMatch means that content does not hold what was asked of it, so that trying again
// cannot help. It matches fs.ErrNotExist.
type NoMatch string

func (e NoMatch) Error() string      { return string(e) }
func (NoMatch) Is(target error) bool { return target == fs.ErrNotExist }
