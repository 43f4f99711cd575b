// Command tswap moves model weights between machines by CID.
//
// Run it without arguments for its commands; docs/cli.md describes them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/node"
)

const (
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

func main() { os.Exit(run()) }

func run() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second Ctrl-C kills at once
	if os.Getenv("GOGC") == "" {
		keepHeapFloor(ctx)
	}
	go collectEarly(ctx)

	a := &app{stdout: os.Stdout, stderr: os.Stderr}
	cmd, err := a.root().ExecuteContextC(ctx)
	_, misused := errors.AsType[usageError](err)
	_, badValue := errors.AsType[config.ValueError](err)
	code := exitFailed
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil:
		code, err = exitInterrupted, errors.New("interrupted"+cmd.Annotations[afterInterrupt])
	case misused || !a.started:
		code, err = exitUsage, fmt.Errorf("%s; see `%s --help`", strings.Join(strings.Fields(err.Error()), " "), cmd.CommandPath())
	case badValue || errors.Is(err, node.ErrInvalid):
		code = exitUsage
	}
	a.note("tswap: %v", err)
	return code
}

// afterInterrupt is the annotation for what a command adds to "interrupted".
const afterInterrupt = "after-interrupt"

// usageError is a command line that makes no sense.
type usageError struct{ error }

func usage(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }
