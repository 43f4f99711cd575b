package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) pin() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "pin",
		Short: "Choose what the repo keeps",
		Example: `  tswap pin add CID --from ADDR
  tswap pin ls`,
		Args: takes(),
		RunE: needsSubcommand,
	}
	cmd.AddCommand(a.pinAdd(), a.pinRemove(), a.pinList())
	return cmd
}

func (a *app) pinAdd() *cobra.Command {
	var (
		o     node.PinOptions
		quiet bool
	)
	cmd := &cobra.Command{
		Use:         "add REF",
		Short:       "Fetch content into the repo and keep it",
		Example:     `  tswap pin add CID --from ADDR --name org/model`,
		Args:        takes("REF"),
		Annotations: map[string]string{afterInterrupt: resumes},
	}
	cmd.Flags().StringVar(&o.Name, "name", "", "a `NAME` for the pin")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print the CID alone")
	fetching := a.fetchFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			o.FetchOptions = fetching()
			pinned, err := withProgress(a, quiet, true, func(show func(node.Progress)) (node.Transfer, error) {
				return control.PinAdd.Call(ctx, c, control.PinRequest{Ref: args[0], PinOptions: o}, show)
			})
			if err != nil {
				return err
			}
			return a.print(pinned, func() error {
				if quiet {
					return a.line("%s", pinned.CID)
				}
				return a.line("pinned %s: %s", pinned.CID, summary(pinned))
			})
		})
	}
	return cmd
}

func (a *app) pinRemove() *cobra.Command {
	return &cobra.Command{
		Use:   "rm REF|NAME",
		Short: "Stop keeping content; gc then returns its space",
		Example: `  tswap pin rm CID
  tswap pin rm org/model`,
		Args: takes("REF"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				gone, err := control.PinRemove.Call(ctx, c, control.RefRequest{Ref: args[0]}, nil)
				if err != nil {
					return err
				}
				return a.print(gone, func() error { return a.line("unpinned %s", gone.CID) })
			})
		},
	}
}

func (a *app) pinList() *cobra.Command {
	var quiet bool
	cmd := &cobra.Command{
		Use:     "ls",
		Short:   "List the pins, and say which are no longer whole",
		Example: `  tswap pin ls`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				list, err := control.PinList.Call(ctx, c, control.PinListRequest{Unchecked: quiet && !a.json}, nil)
				if err != nil {
					return err
				}
				return a.print(list, func() error { return a.printPins(list.Pins, quiet) })
			})
		},
	}
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print the CIDs alone, and check nothing")
	return cmd
}

func (a *app) printPins(pins []node.Pin, quiet bool) error {
	if quiet {
		for _, p := range pins {
			if err := a.line("%s", p.CID); err != nil {
				return err
			}
		}
		return nil
	}
	err := table(a, "CID HELD ADDED NAME", pins, func(p node.Pin) []string {
		held := "in the repo"
		if p.InPlace {
			held = "in place"
		}
		if p.Problem != "" {
			held += ", not whole"
		}
		return []string{p.CID, held, p.Added.Local().Format(time.DateOnly), p.Name}
	})
	for _, p := range pins {
		if p.Problem != "" {
			a.note("warning: %[1]s is not whole: %[2]s; `tswap verify %[1]s` lists what it lacks", p.CID, p.Problem)
		}
	}
	return err
}
