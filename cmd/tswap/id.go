package main

import (
	"context"
	"maps"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
)

func (a *app) id() *cobra.Command {
	return &cobra.Command{
		Use:     "id",
		Short:   "Print the node's peer ID and addresses",
		Example: `  tswap id --json`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				id, err := control.ID.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				if id.HTTP == "" {
					id.ShareCaveat = "no daemon is running, so the node has no addresses"
				}
				return a.print(id, func() error { return a.printIdentity(id) })
			})
		},
	}
}

func (a *app) printIdentity(id control.Identity) error {
	lines := []string{"id       " + id.ID, "network  " + string(id.Network)}
	for _, addr := range id.Addrs {
		lines = append(lines, "address  "+addr)
	}
	if id.HTTP == "" {
		err := a.lines(lines)
		a.note("%s", id.ShareCaveat)
		return err
	}
	for _, protocol := range slices.Sorted(maps.Keys(id.Endpoints)) {
		lines = append(lines, "door     "+id.Endpoints[protocol])
	}
	lines = append(lines, "http     "+id.HTTP, "status   "+id.Status)
	return a.lines(lines)
}
