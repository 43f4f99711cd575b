package read

import (
	"fmt"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/session"
)

// FileEntry returns the entry that the ref names, which must be a file.
func FileEntry(f *fetch.Fetch) (session.Entry, error) {
	e, err := f.Root()
	switch {
	case err != nil:
		return e, err
	case e.IsDir():
		return e, fmt.Errorf("%w: it is a folder; `tswap ls` lists it", failure.ErrNotFile)
	}
	return e, refuseSymlink(e)
}

func refuseSymlink(e session.Entry) error {
	if e.Node.Kind == dag.Symlink {
		return fmt.Errorf("%w: it is a symlink to %q", failure.ErrNotFile, e.Node.Data)
	}
	return nil
}
