package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
	"github.com/tensorswap/tswap/node"
)

func (a *app) doctor() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Say what works and what does not",
		Long: `Check who may fetch, reachability, peers, routers, the DHT, limits and free space.
It fails if a check does; a warning is no failure.`,
		Example: `  tswap doctor`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, examining, func(ctx context.Context, c *control.Client) error {
				list, err := control.Doctor.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				for i, check := range list.Checks {
					if check.Name == "access" && len(a.lapses) > 0 {
						list.Checks[i].Status = "fail"
						list.Checks[i].Detail = guard.Error(a.settings.Node.Repo, a.lapses).Error()
					}
				}
				err = a.print(list, func() error {
					return table(a, "CHECK STATUS DETAIL", list.Checks, func(c node.Check) []string { return []string{c.Name, c.Status, c.Detail} })
				})
				if err != nil {
					return err
				}
				var failed []string
				for _, check := range list.Checks {
					if check.Status == "fail" {
						failed = append(failed, check.Name)
					}
				}
				if len(failed) > 0 {
					return fmt.Errorf("%s failed: %s", count(len(failed), "check"), strings.Join(failed, ", "))
				}
				return nil
			})
		},
	}
	addSettings(cmd.Flags(), "peers")
	routingFlags(cmd)

	return cmd
}
