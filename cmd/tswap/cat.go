package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
)

func (a *app) cat() *cobra.Command {
	var offset, length sizeFlag
	cmd := &cobra.Command{
		Use:   "cat REF",
		Short: "Write a file's bytes to stdout",
		Example: `  tswap cat CID/config.json --from ADDR
  tswap cat CID/model.safetensors --offset 8 --length 1KiB`,
		Args: takes("REF"),
	}
	cmd.Flags().Var(&offset, "offset", "skip this `SIZE` first")
	cmd.Flags().Var(&length, "length", "write at most this `SIZE`")
	fetching := a.fetchFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			request := control.CatRequest{Ref: args[0], FetchOptions: fetching(), Offset: offset.bytes}
			if cmd.Flags().Changed("length") {
				request.Length = new(length.bytes)
			}
			return c.Cat(ctx, request, a.stdout)
		})
	}
	return cmd
}
