package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/gofrs/flock"
	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

// ownDescriptor matches the paths that mean one of this process's open files, such as what
// the shell's <(…) gives. To a daemon they would mean one of its own.
var ownDescriptor = regexp.MustCompile(`^/(dev/stdin|dev/fd/\d+|proc/self/fd/\d+)$`)

func isStream(path string) bool { return path == "-" || ownDescriptor.MatchString(path) }

// fromStream copies a stream into the spool, and calls add with that file: where a model is
// cut depends on its end. The node is not opened until then, so the stream may come from
// another command on the same repo.
func (a *app) fromStream(cmd *cobra.Command, name string, o node.AddOptions, add func(string, node.AddOptions) error) error {
	if o.InPlace {
		return usage("--in-place needs a file that stays, and %s is a stream", name)
	}
	dir, err := a.load(cmd)
	if err != nil {
		return err
	}
	stream := os.Stdin
	if name != "-" && name != "/dev/stdin" {
		stream, err = os.Open(name)
		if err != nil {
			return err
		}
		defer stream.Close()
	}
	if isTerminal(stream) {
		a.note("reading from the terminal; end with Ctrl-D")
	}
	folder, remove, err := newStreamSpool(dir)
	if err != nil {
		return err
	}
	defer remove()
	path := filepath.Join(folder, "stdin")
	n, err := copyToFile(cmd.Context(), path, stream)
	if err != nil {
		return fmt.Errorf("add %s: %w", name, err)
	}
	if n == 0 {
		a.note("warning: the input is empty")
	}
	return add(path, o)
}

// copyToFile returns when ctx ends, even if a read of r is still blocked.
func copyToFile(ctx context.Context, path string, r io.Reader) (int64, error) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return 0, err
	}
	var n int64
	copied := make(chan error, 1)
	go func() {
		var err error
		n, err = io.Copy(f, r)
		if closeErr := f.Close(); err == nil {
			err = closeErr
		}
		copied <- err
	}()
	select {
	case err := <-copied:
		return n, err
	case <-ctx.Done():
		return 0, ctx.Err()
	}
}

// newStreamSpool makes a folder that is locked until it is removed. It first removes those
// that killed commands left.
func newStreamSpool(dir repo.Dir) (folder string, remove func(), err error) {
	const prefix = "stream-"
	if err := dir.Create(); err != nil {
		return "", nil, err
	}
	if err := os.MkdirAll(dir.Spool(), 0o700); err != nil {
		return "", nil, err
	}
	removeAbandoned(dir.Spool(), prefix)
	folder, err = os.MkdirTemp(dir.Spool(), prefix)
	if err != nil {
		return "", nil, err
	}
	lock := spoolLock(folder)
	remove = func() {
		_ = lock.Close()
		_ = os.RemoveAll(folder)
	}
	if err := lock.Lock(); err != nil {
		remove()
		return "", nil, err
	}
	return folder, remove, nil
}

func spoolLock(folder string) *flock.Flock { return flock.New(filepath.Join(folder, "lock")) }

// removeAbandoned removes the folders that have a stream's file and whose lock is free. A
// command takes the lock before it makes that file.
func removeAbandoned(spool, prefix string) {
	entries, _ := os.ReadDir(spool)
	for _, e := range entries {
		folder := filepath.Join(spool, e.Name())
		if _, err := os.Stat(filepath.Join(folder, "stdin")); err != nil || !strings.HasPrefix(e.Name(), prefix) {
			continue
		}
		lock := spoolLock(folder)
		free, _ := lock.TryLock()
		_ = lock.Close()
		if free {
			_ = os.RemoveAll(folder)
		}
	}
}
