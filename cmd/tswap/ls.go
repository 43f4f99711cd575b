package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) ls() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "ls REF",
		Short:   "List a folder",
		Example: `  tswap ls CID --from ADDR`,
		Args:    takes("REF"),
	}
	fetching := a.fetchFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			list, err := control.List.Call(ctx, c, control.RefRequest{Ref: args[0], FetchOptions: fetching()}, nil)
			if err != nil {
				return err
			}
			return a.print(list, func() error {
				return table(a, "CID SIZE NAME", list.Entries, func(e node.Entry) []string {
					switch e.Type {
					case "directory":
						e.Name += "/"
					case "symlink":
						e.Name += " -> " + e.Target
					}
					return []string{e.CID, size(e.Size), e.Name}
				})
			})
		})
	}
	return cmd
}
