package main

import (
	"cmp"
	"context"
	"log/slog"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/daemon"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/scheduler"
)

// networkNeed says what a command needs of the network when no daemon runs.
type networkNeed int

const (
	offline networkNeed = iota
	online
	// examining is online, for a command that reports a lacking guard instead of failing.
	examining
)

// call runs do against the repo's daemon, or else against a node that lives
// only as long as the call.
func (a *app) call(cmd *cobra.Command, needs networkNeed, do func(context.Context, *control.Client) error) error {
	return a.callOrWait(cmd, needs, nil, do)
}

// callOrWait is call. It runs meanwhile, if not nil, when it has to wait for the repo.
func (a *app) callOrWait(cmd *cobra.Command, needs networkNeed, meanwhile func() error, do func(context.Context, *control.Client) error) error {
	if _, err := a.load(cmd); err != nil {
		return err
	}
	cfg := a.settings.Node
	cfg.Offline = needs == offline
	cfg.Transient = true
	cfg.Log = a.logger(slog.LevelWarn)
	if !a.setByFlag("listen") {
		// The ports in the settings are for the daemon.
		cfg.Listen = a.transientListen(cmd)
	}
	conn, err := daemon.Connect(cmd.Context(), cfg, a.wait(meanwhile))
	if err != nil {
		return err
	}
	return a.use(cmd.Context(), conn, needs, func(ctx context.Context) error { return do(ctx, conn.Client) })
}

// use runs do and closes conn. If conn is to another process's daemon, it first checks
// that daemon against this command's settings, and ends do if the daemon stops answering.
func (a *app) use(ctx context.Context, conn *daemon.Conn, needs networkNeed, do func(context.Context) error) error {
	ctx, stop := conn.Watch(ctx)
	defer stop()
	var err error
	if conn.Other != nil {
		err = a.checkDaemon(ctx, conn, needs)
	} else if !isTerminal(a.stdout) {
		a.stdout = watchedWriter{a.stdout, &a.pipes}
	}
	if err == nil {
		err = do(ctx)
	}
	closeErr := conn.Close()
	return cmp.Or(err, closeErr)
}

// wait says how this command waits for a repo that another has. meanwhile may be nil.
func (a *app) wait(meanwhile func() error) daemon.Wait {
	return daemon.Wait{Timeout: a.settings.Timeout, Stuck: a.pipes.stuck, Notify: func() error {
		a.note("waiting for another tswap command to finish with %s", a.settings.Node.Repo)
		if meanwhile == nil {
			return nil
		}
		return meanwhile()
	}}
}

// transientListen returns the addresses for a command's own node to listen on, or nil
// for the default. A private node whose peers are all on this machine needs only
// loopback, so it opens no port to any other.
func (a *app) transientListen(cmd *cobra.Command) []string {
	from, _ := cmd.Flags().GetStringArray("from")
	if a.settings.Node.Network == node.Private && address.AllLoopback(slices.Concat(from, a.settings.Node.Peers)) {
		return []string{"/ip4/127.0.0.1/tcp/0"}
	}
	return nil
}

func (a *app) setByFlag(name string) bool {
	return slices.ContainsFunc(a.values, func(v config.Value) bool { return v.Key.Name == name && v.Origin == config.FromFlag })
}

// fetchFlags adds the flags of a command that may fetch, and returns a function
// that gives their values once the settings are loaded.
func (a *app) fetchFlags(cmd *cobra.Command) func() node.FetchOptions {
	var (
		o        node.FetchOptions
		priority int32
		flags    = cmd.Flags()
	)
	flags.StringArrayVar(&o.From, "from", nil, "the `ADDR` of a peer to fetch from, or a trustless gateway's URL; may be repeated")
	flags.DurationVar(&o.Deadline, "deadline", 0, "needed within this `DURATION`: overtake other fetches as that time nears")
	flags.Int32Var(&priority, "priority", scheduler.Normal, "rank `N` among this node's fetches: 0 low, 100 normal, 200 high, 300 urgent")
	addSettings(flags, "timeout", "peers", "listen", "download_limit", "upload_limit", "max_connections", "strategy")
	routingFlags(cmd)
	return func() node.FetchOptions {
		o.Timeout = a.settings.Timeout
		o.Priority = &priority
		return o
	}
}
