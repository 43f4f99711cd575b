package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
)

func (a *app) daemon() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "daemon",
		Short: "Run a node that serves what it holds",
		Long: `Run a node until Ctrl-C. While it runs, the other commands on its repo go through
it. It prints a line that begins with "ready" once it can be reached.`,
		Example: `  tswap daemon
  tswap daemon --network private --peer ADDR --upload-limit 50MB`,
		Args: takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.serve(cmd, func(ctx context.Context, c *control.Client, own bool) error {
				id, err := control.ID.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				if !own {
					return fmt.Errorf("a daemon is already running on %s, at %s", a.settings.Node.Repo, id.HTTP)
				}
				for _, addr := range id.Addrs {
					a.note("listening on %s", addr)
				}
				a.note("status page: %s", id.Status)
				return a.line("ready %s %s", id.ID, id.HTTP)
			})
		},
	}
	daemonFlags(cmd)
	return cmd
}

func daemonFlags(cmd *cobra.Command) {
	addSettings(cmd.Flags(), "listen", "peers", "http", "http_fetch", "upload_limit", "download_limit", "stranger_limit", "strategy", "request_timeout", "storage_limit")
	networkFlags(cmd)
	doorFlags(cmd)
}

// serve calls start with a client of the repo's daemon. If none was running, this
// process becomes it, and own is set: it then serves until it is interrupted,
// which is its proper end.
func (a *app) serve(cmd *cobra.Command, start func(ctx context.Context, c *control.Client, own bool) error) error {
	dir, err := a.load(cmd)
	if err != nil {
		return err
	}
	ctx, cfg := cmd.Context(), a.settings.Node
	cfg.Log = a.logger(slog.LevelInfo)
	n, client, err := a.claim(ctx, dir, cfg)
	if err != nil {
		return err
	}
	if n == nil {
		return start(ctx, client, false)
	}
	server, err := control.Listen(n, control.Options{HTTP: a.settings.HTTP, HeldOnly: a.settings.HTTPHeldOnly, Timeout: a.settings.Timeout, Doors: a.settings.Doors})
	if err != nil {
		return err
	}
	if err = start(ctx, server.Client(), true); err == nil {
		<-ctx.Done()
	}
	if closeErr := server.Close(); err == nil {
		err = closeErr
	}
	return err
}
