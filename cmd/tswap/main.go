// Command tswap moves model weights between machines by CID.
//
// Run it without arguments for its commands; docs/reference/cli.md describes them.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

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
	if err == nil {
		return 0
	}
	code, message := a.failure(ctx, cmd, err)
	a.note("tswap: %s", message)
	return code
}

// failure returns the exit code and the message for a command's error. No other place
// chooses an exit code.
func (a *app) failure(ctx context.Context, cmd *cobra.Command, err error) (code int, message string) {
	_, misused := errors.AsType[usageError](err)
	_, badValue := errors.AsType[config.ValueError](err)
	switch {
	case ctx.Err() != nil:
		return exitInterrupted, "interrupted" + cmd.Annotations[afterInterrupt]
	case misused || !a.started:
		oneLine := strings.Join(strings.Fields(err.Error()), " ")
		return exitUsage, fmt.Sprintf("%s; see `%s --help`", oneLine, cmd.CommandPath())
	case badValue || errors.Is(err, node.ErrInvalid):
		return exitUsage, err.Error()
	default:
		return exitFailed, err.Error()
	}
}

// afterInterrupt is the key of a command's annotation that holds the text to print
// after "interrupted".
const afterInterrupt = "after-interrupt"

// usageError is a mistake in the command line.
type usageError struct{ error }

func usage(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }
