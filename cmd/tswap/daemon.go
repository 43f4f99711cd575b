package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/daemon"
	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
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
	showFirst(cmd, "network", "listen", "peer", "http", "upload-limit")
	return cmd
}

// daemonFlags adds the settings of a node that serves.
func daemonFlags(cmd *cobra.Command) {
	addSettings(cmd.Flags(), "listen", "peers", "allow", "advertise", "relays", "relay_server")
	addSettings(cmd.Flags(), "port_mapping", "mdns", "announce")
	routingFlags(cmd)
	addSettings(cmd.Flags(), "upload_limit", "download_limit", "stranger_limit", "max_connections", "storage_limit", "strategy", "request_timeout")
	addSettings(cmd.Flags(), "http", "http_fetch")
	addSettings(cmd.Flags(), "serve", "door_host", "door_cert", "door_key", "webhook", "pipestream_limits")
}

// serve calls start with a client of the repo's daemon. If none was running, this
// process becomes the daemon and own is true. It then serves until it is interrupted,
// which is not an error.
func (a *app) serve(cmd *cobra.Command, start func(ctx context.Context, c *control.Client, own bool) error) error {
	if _, err := a.load(cmd); err != nil {
		return err
	}
	cfg := a.settings.Node
	cfg.Log = a.logger(slog.LevelInfo)
	o := daemon.Options{HTTP: a.settings.HTTP, HeldOnly: a.settings.HTTPHeldOnly, Timeout: a.settings.Timeout, Doors: a.settings.Doors}
	o.Guards = guard.NewWatch(a.settings)
	conn, err := daemon.Start(cmd.Context(), cfg, o, a.wait(nil))
	if err != nil {
		return err
	}
	return a.use(cmd.Context(), conn, online, func(ctx context.Context) error {
		own := conn.Other == nil
		err := start(ctx, conn.Client, own)
		if err == nil && own {
			<-ctx.Done()
		}
		return err
	})
}
