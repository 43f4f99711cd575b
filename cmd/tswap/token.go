package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
)

func (a *app) token() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "token",
		Short: "Choose who may use the doors",
		Long:  "Make, list and revoke the tokens that open this node's doors.\n\n" + aboutDoors,
		Example: `  tswap token create --scope write --name trainer
  tswap token ls`,
		Args: takes(),
		RunE: needsSubcommand,
	}
	cmd.AddCommand(a.tokenCreate(), a.tokenList(), a.tokenRevoke())
	return cmd
}

func (a *app) tokenCreate() *cobra.Command {
	var in control.TokenRequest
	cmd := &cobra.Command{
		Use:     "create --scope read|write",
		Short:   "Make a token and print it, this once",
		Example: `  export TSWAP_TOKEN=$(tswap token create --scope write)`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			if in.Scope == "" {
				return usage("--scope is missing: read or write")
			}
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				t, err := control.TokenCreate.Call(ctx, c, in, nil)
				if err != nil {
					return err
				}
				return a.print(t, func() error { return a.line("%s", t.Secret) })
			})
		},
	}
	cmd.Flags().StringVar((*string)(&in.Scope), "scope", "", "`WHAT` it allows: read, or write, which includes read")
	cmd.Flags().StringVar(&in.Name, "name", "", "a `NAME` to know it by")
	return cmd
}

func (a *app) tokenList() *cobra.Command {
	return &cobra.Command{
		Use:     "ls",
		Short:   "List the tokens",
		Example: `  tswap token ls`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				list, err := control.TokenList.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				return a.print(list, func() error {
					return table(a, "ID SCOPE CREATED NAME", list.Tokens, func(t token.Token) []string {
						return []string{t.ID, string(t.Scope), t.Created.Local().Format(time.DateOnly), t.Name}
					})
				})
			})
		},
	}
}

func (a *app) tokenRevoke() *cobra.Command {
	return &cobra.Command{
		Use:     "revoke ID|TOKEN",
		Short:   "Remove a token, and end the transfers that use it",
		Example: `  tswap token revoke 3f9a1c0b7d2e`,
		Args:    takes("ID"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				t, err := control.TokenRevoke.Call(ctx, c, control.RevokeRequest{ID: args[0]}, nil)
				if err != nil {
					return err
				}
				return a.print(t, func() error { return a.line("revoked %s", t.ID) })
			})
		},
	}
}
