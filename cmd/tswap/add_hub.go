package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/hub"
	"github.com/tensorswap/tswap/node"
)

// fromHub downloads a model from a hub, and calls add with its folder and options. The
// folder stays until add has worked, so that the same command resumes. This process
// does the download even if a daemon runs, since the token and the proxies are its
// user's and not the daemon's.
func (a *app) fromHub(cmd *cobra.Command, name string, o node.AddOptions, quiet bool, add func(string, node.AddOptions) error) error {
	repo, err := hub.ParseRepo(name)
	if err != nil {
		return usageError{err}
	}
	if o.InPlace {
		return usage("--in-place needs files of your own, and %s has none here", name)
	}
	dir, err := a.load(cmd)
	if err != nil {
		return err
	}
	client, err := hub.FromEnvironment()
	if err != nil {
		return err
	}
	ctx := cmd.Context()
	snapshot, err := client.Snapshot(ctx, repo)
	if err != nil {
		return fmt.Errorf("add %s: %w", name, err)
	}
	spool, err := hub.OpenSpool(dir, snapshot)
	if errors.Is(err, hub.ErrBusy) {
		return fmt.Errorf("another command is already adding %s", name)
	}
	if err != nil {
		return err
	}
	defer spool.Close()
	if err := a.download(ctx, client, snapshot, spool, quiet); err != nil {
		return fmt.Errorf("add %s: %w", name, err)
	}
	o.Name = cmp.Or(o.Name, repo.ID)
	if err := add(spool.Path, o); err != nil {
		return err
	}
	return spool.Remove()
}

func (a *app) download(ctx context.Context, client *hub.Client, s hub.Snapshot, spool *hub.Spool, quiet bool) error {
	if err := spool.CheckSpace(s); err != nil {
		return err
	}
	moved := &byteCounter{total: s.Size()}
	return moved.showWhile(a, quiet, func() error { return client.Download(ctx, s, spool.Path, &moved.done) })
}
