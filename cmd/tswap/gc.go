package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
)

func (a *app) gc() *cobra.Command {
	return &cobra.Command{
		Use:   "gc",
		Short: "Remove what no pin needs, and return the space",
		Long: `Remove what no pin or running job needs, and return the space to the file system.
It works beside other commands and on a full disk. It never touches your own files,
but a download that is not pinned is no longer served afterwards.`,
		Example: `  tswap pin rm CID && tswap gc`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				done, err := control.GC.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				return a.print(done, func() error {
					removed := count(int(done.Blocks), "block")
					if done.References > 0 {
						removed += fmt.Sprintf(" and %s to your files", count(int(done.References), "reference"))
					}
					return a.line("removed %s; freed %s, and the repo takes %s", removed, size(done.FreedBytes), size(done.DiskBytes))
				})
			})
		},
	}
}
