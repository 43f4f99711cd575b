package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
)

func (a *app) name() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "name",
		Short:   "Publish and resolve names that follow a model's versions",
		Example: `  tswap name publish "$(tswap add -q ./model)"`,
		Args:    takes(),
		RunE:    needsSubcommand,
	}
	cmd.AddCommand(a.nameCommand(&cobra.Command{
		Use:   "publish REF",
		Short: "Point this node's name at a ref, and print the name",
		Long: `Point this node's /ipns/ name at a ref, and print the name. A daemon keeps the name
alive; without one the network forgets it after 48 hours.`,
		Example: `  tswap name publish "$(tswap add -q ./model)"
  tswap get /ipns/k51…    # on another machine: the newest version`,
	}, func(ctx context.Context, c *control.Client, request control.RefRequest) error {
		published, err := control.Publish.Call(ctx, c, request, nil)
		if err != nil {
			return err
		}
		a.warn(published.Warnings)
		return a.print(published, func() error { return a.line("%s", published.Name) })
	}), a.nameCommand(&cobra.Command{
		Use:   "resolve REF",
		Short: "Print the /ipfs/ path that an IPNS name or a DNSLink has now",
		Example: `  tswap name resolve /ipns/k51…
  tswap name resolve /ipns/models.example.org/llama`,
	}, func(ctx context.Context, c *control.Client, request control.RefRequest) error {
		resolved, err := control.Resolve.Call(ctx, c, request, nil)
		if err != nil {
			return err
		}
		return a.print(resolved, func() error { return a.line("%s", resolved.Path) })
	}))
	return cmd
}

// nameCommand adds the argument and the flags that publish and resolve share. Both
// need the network, and neither fetches a block.
func (a *app) nameCommand(cmd *cobra.Command, run func(context.Context, *control.Client, control.RefRequest) error) *cobra.Command {
	var request control.RefRequest
	cmd.Args = takes("REF")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			request.Ref = args[0]
			request.Timeout = a.settings.Timeout
			return run(ctx, c, request)
		})
	}
	cmd.Flags().StringArrayVar(&request.From, "from", nil, "the `ADDR` of a peer to ask, or a gateway's URL; may be repeated")
	addSettings(cmd.Flags(), "timeout", "peers")
	routingFlags(cmd)
	return cmd
}
