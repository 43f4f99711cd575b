package main

import (
	"cmp"
	"sync/atomic"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/hub"
	"github.com/tensorswap/tswap/node"
)

// fromHub downloads a model from a hub, and calls add with its folder and options. This
// process does the download even if a daemon runs, since the proxies are its user's and
// not the daemon's.
func (a *app) fromHub(cmd *cobra.Command, name string, o node.AddOptions, quiet bool, add func(string, node.AddOptions) error) error {
	client, err := hub.FromEnvironment()
	if err != nil {
		return err
	}
	model, err := client.ParseRepo(name)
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
	o.Name = cmp.Or(o.Name, model.ID)
	return client.Import(cmd.Context(), hub.Import{
		Model: model,
		Into:  dir,
		Watch: func(total int64, download func(*atomic.Int64) error) error {
			moved := &byteCounter{total: total}
			return moved.showWhile(a, quiet, func() error { return download(&moved.done) })
		},
		Add: func(folder string) error { return add(folder, o) },
	})
}
