package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"

	"github.com/tensorswap/tswap/internal/system/repo"
)

// pipeWatch tells whether a command is held up by its input or output.
type pipeWatch struct {
	begun, ended atomic.Int64 // reads and writes
	endedBefore  atomic.Int64 // at the last call of stuck
}

// stuck reports whether a read or write is under way, and none has ended since the last call.
func (p *pipeWatch) stuck() bool {
	ended := p.ended.Load()
	before := p.endedBefore.Swap(ended)
	return ended == before && p.begun.Load() > ended
}

func (p *pipeWatch) during(move func([]byte) (int, error), b []byte) (int, error) {
	p.begun.Add(1)
	defer p.ended.Add(1)
	return move(b)
}

type watchedWriter struct {
	w     io.Writer
	watch *pipeWatch
}

func (w watchedWriter) Write(b []byte) (int, error) { return w.watch.during(w.w.Write, b) }

type watchedReader struct {
	r     io.Reader
	watch *pipeWatch
}

func (r watchedReader) Read(b []byte) (int, error) { return r.watch.during(r.r.Read, b) }

// pipedInput is input that may come from another command on the same repo. That command
// must get the repo first, and cannot give it up until all that it writes has been read.
type pipedInput struct {
	io.Reader
	spool *os.File
}

// awaitStart waits for the first byte, or the end.
func (in *pipedInput) awaitStart(ctx context.Context) error {
	buffered := bufio.NewReader(in.Reader)
	in.Reader = buffered
	return interruptibly(ctx, func() error {
		_, err := buffered.Peek(1)
		if errors.Is(err, io.EOF) {
			return nil
		}
		return err
	})
}

// spoolAll reads the rest of the input into a file in the repo, from which it is then read.
func (in *pipedInput) spoolAll(ctx context.Context, dir repo.Dir) (err error) {
	if err := os.MkdirAll(dir.Spool(), 0o700); err != nil {
		return err
	}
	in.spool, err = os.CreateTemp(dir.Spool(), "pipe-")
	if err != nil {
		return err
	}
	_ = os.Remove(in.spool.Name()) // where an open file can be removed, a kill leaves nothing
	rest := in.Reader
	in.Reader = in.spool
	err = interruptibly(ctx, func() error {
		_, copyErr := io.Copy(in.spool, rest)
		_, seekErr := in.spool.Seek(0, io.SeekStart)
		return errors.Join(copyErr, seekErr)
	})
	if err != nil {
		return fmt.Errorf("keep the input while another command has the repo: %w", err)
	}
	return nil
}

func (in *pipedInput) close() {
	if in.spool != nil {
		_ = in.spool.Close()
		_ = os.Remove(in.spool.Name())
	}
}

// interruptibly waits for f, which may block on a pipe, or for ctx to end.
func interruptibly(ctx context.Context, f func() error) error {
	done := make(chan error, 1)
	go func() { done <- f() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
