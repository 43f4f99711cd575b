package main

import (
	"cmp"
	"context"
	"fmt"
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
)

// call runs do against the repo's daemon, or else against a node that lives
// only as long as the call.
func (a *app) call(cmd *cobra.Command, needs networkNeed, do func(context.Context, *control.Client) error) error {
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
	conn, err := daemon.Connect(cmd.Context(), cfg, a.noteWaiting)
	if err != nil {
		return err
	}
	return a.use(conn, func() error { return do(cmd.Context(), conn.Client) })
}

// use runs do and closes conn. If conn is to another process's daemon, it first checks
// that daemon against this command's settings.
func (a *app) use(conn *daemon.Conn, do func() error) error {
	var err error
	if conn.Other != nil {
		err = a.checkDaemon(*conn.Other)
	}
	if err == nil {
		err = do()
	}
	closeErr := conn.Close()
	return cmp.Or(err, closeErr)
}

func (a *app) noteWaiting() {
	a.note("waiting for another tswap command to finish with %s", a.settings.Node.Repo)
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

// checkDaemon warns of each flag that the running daemon will ignore. It fails if the
// user asked for a private network and the daemon is on the public one.
func (a *app) checkDaemon(running control.Identity) error {
	if a.settings.Node.Network == node.Private && running.Network != node.Private {
		return fmt.Errorf("the network is set to private, but the daemon on %s is on the public one; restart it, or use another --repo", a.settings.Node.Repo)
	}
	for _, v := range a.values {
		perCall := v.Key.Name == "timeout" || v.Key.Name == "profile"
		agrees := v.Key.Name == "network" && running.Network == a.settings.Node.Network
		if v.Origin == config.FromFlag && !perCall && !agrees {
			a.note("warning: --%s has no effect: the running daemon keeps the setting that it started with", v.Key.Flag)
		}
	}
	return nil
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
