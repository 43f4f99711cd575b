package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/scheduler"
)

const (
	lockPoll = 50 * time.Millisecond
	// A wait for the repo is announced once it has lasted this long.
	quietWait = 300 * time.Millisecond
	// findTimeout is how long a daemon has to say who it is.
	findTimeout = 5 * time.Second
)

// reach says what a command needs of the network when no daemon runs.
type reach int

const (
	offline reach = iota
	online
)

// call runs do against the repo's daemon, or else against a node that lives
// only as long as the call.
func (a *app) call(cmd *cobra.Command, needs reach, do func(context.Context, *control.Client) error) error {
	dir, err := a.load(cmd)
	if err != nil {
		return err
	}
	cfg := a.settings.Node
	cfg.Offline, cfg.Transient, cfg.Log = needs == offline, true, a.logger(slog.LevelWarn)
	if !a.flagged("listen") {
		// The configured ports are the daemon's.
		cfg.Listen = a.transientListen(cmd)
	}
	n, client, err := a.claim(cmd.Context(), dir, cfg)
	if err != nil {
		return err
	}
	if n == nil {
		return do(cmd.Context(), client)
	}
	client, server := control.Embed(n)
	err = do(cmd.Context(), client)
	if closeErr := server.Close(); err == nil {
		err = closeErr
	}
	return err
}

// transientListen keeps a private command whose peers are all on this machine
// from opening ports to any other.
func (a *app) transientListen(cmd *cobra.Command) []string {
	from, _ := cmd.Flags().GetStringArray("from")
	if a.settings.Node.Network == node.Private && address.AllLoopback(slices.Concat(from, a.settings.Node.Peers)) {
		return []string{"/ip4/127.0.0.1/tcp/0"}
	}
	return nil
}

func (a *app) flagged(name string) bool {
	return slices.ContainsFunc(a.values, func(v config.Value) bool { return v.Key.Name == name && v.Origin == config.FromFlag })
}

// claim starts a node on the repo or, if a daemon has the repo, returns a client
// of that. While another command has the repo, it waits.
func (a *app) claim(ctx context.Context, dir repo.Dir, cfg node.Config) (*node.Node, *control.Client, error) {
	started, announced := time.Now(), false
	for {
		n, err := node.New(cfg)
		if err == nil {
			_ = os.Remove(dir.API()) // a daemon that was killed leaves it behind
		}
		if !errors.Is(err, node.ErrLocked) {
			return n, nil, err
		}
		find, cancel := context.WithTimeout(ctx, findTimeout)
		client, id, err := control.Find(find, dir)
		cancel()
		if err == nil {
			return nil, client, a.checkDaemon(id)
		}
		if _, refused := errors.AsType[*control.Error](err); refused {
			return nil, nil, err
		}
		if !announced && time.Since(started) > quietWait {
			announced = true
			a.note("waiting for another tswap command to finish with %s", dir)
		}
		select {
		case <-time.After(lockPoll):
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		}
	}
}

// checkDaemon says which of the flags the running daemon will not heed.
func (a *app) checkDaemon(daemon control.Identity) error {
	if a.settings.Node.Network == node.Private && daemon.Network != node.Private {
		return fmt.Errorf("the network is set to private, but the daemon on %s is on the public one; restart it, or use another --repo", a.settings.Node.Repo)
	}
	for _, v := range a.values {
		perCall := v.Key.Name == "timeout" || v.Key.Name == "profile"
		agrees := v.Key.Name == "network" && daemon.Network == a.settings.Node.Network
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
	addSettings(flags, "timeout", "peers", "listen", "download_limit", "upload_limit", "strategy")
	routingFlags(cmd)
	return func() node.FetchOptions {
		o.Timeout, o.Priority = a.settings.Timeout, &priority
		return o
	}
}
