package main

import (
	"cmp"
	"context"
	"fmt"
	"path"
	"strings"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) verify() *cobra.Command {
	var (
		request control.VerifyRequest
		quiet   bool
	)
	cmd := &cobra.Command{
		Use:   "verify [REF|NAME]",
		Short: "Rehash what is pinned, and list or repair any damage",
		Long: `Hash every block of a ref, or of all pins, and list what is damaged or missing by
file and tensor. The exit code is 1 unless all is whole in the end.

--repair fetches those blocks alone, into the repo. It never writes to your files.`,
		Example: `  tswap verify
  tswap verify org/model --repair --from ADDR`,
		Args: takes("[REF]"),
	}
	cmd.Flags().BoolVar(&request.Repair, "repair", false, "fetch what is damaged or missing")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print only the damage")
	fetching := a.fetchFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) > 0 {
			request.Ref = args[0]
			if request.Ref == "" {
				return usage("REF is empty")
			}
		}
		needs := offline
		if request.Repair {
			needs = online
		} else if cmd.Flags().Changed("from") {
			return usage("--from is for --repair")
		}
		return a.call(cmd, needs, func(ctx context.Context, c *control.Client) error {
			request.FetchOptions = fetching()
			found, err := withProgress(a, quiet, false, func(show func(node.Progress)) (node.Verified, error) {
				return control.Verify.Call(ctx, c, request, show)
			})
			if err != nil {
				return err
			}
			a.warn(found.Warnings)
			if err := a.print(found, func() error { return a.printVerified(found, quiet) }); err != nil {
				return err
			}
			if found.Whole {
				return nil
			}
			left := count(found.BadBlocks-found.RepairedBlocks, "block")
			if request.Repair {
				return fmt.Errorf("%s could not be repaired", left)
			}
			return fmt.Errorf("%s damaged or missing; fetch them with --repair, or put the files back", left)
		})
	}
	return cmd
}

func (a *app) printVerified(found node.Verified, quiet bool) error {
	for _, d := range found.Damage {
		if err := a.line("%s", describeDamage(d)); err != nil {
			return err
		}
	}
	if quiet || !found.Whole {
		return nil
	}
	outcome := "all whole"
	if found.RepairedBlocks > 0 {
		outcome = fmt.Sprintf("repaired %s, fetching %s", count(found.RepairedBlocks, "block"), size(found.WireBytes))
	}
	return a.line("verified %s (%s, %s): %s", count(found.Roots, "root"), count(int(found.Blocks), "block"), size(found.Bytes), outcome)
}

func describeDamage(d node.Damage) string {
	const shown = 4
	state := "bad"
	part := "block " + d.Block
	if d.Repaired {
		state = "repaired"
	}
	if d.Size > 0 {
		part = fmt.Sprintf("%s at offset %d", size(d.Size), d.Offset)
	}
	if n := len(d.Tensors); n > 0 {
		part += ", in " + strings.Join(d.Tensors[:min(n, shown)], ", ")
		if n > shown {
			part += " and " + count(n-shown, "more tensor")
		}
	}
	return fmt.Sprintf("%s %s: %s: %s", state, path.Join(cmp.Or(d.Name, d.Root), d.File), part, d.Problem)
}
