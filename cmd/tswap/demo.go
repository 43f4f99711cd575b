package main

import (
	"context"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/demo"
	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
)

func (a *app) demo() *cobra.Command {
	modelSize := sizeFlag{bytes: 512 << 20}
	cmd := &cobra.Command{
		Use:   "demo [PATH]",
		Short: "Move a model between two nodes on this machine",
		Long: `Start two nodes on loopback, move PATH or a generated model from one to the other
by CID, check it and print the speed. It contacts no other machine, uses none of
your settings, and removes all that it writes.`,
		Example: `  tswap demo
  tswap demo ./model`,
		Args: takes("[PATH]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if modelSize.bytes < synth.MinSize {
				return usage("--size must be at least %s", size(synth.MinSize))
			}
			dir, err := os.MkdirTemp("", "tswap-demo-")
			if err != nil {
				return err
			}
			defer os.RemoveAll(dir)
			source := filepath.Join(dir, "model.safetensors")
			if len(args) > 0 {
				source = args[0]
			} else {
				a.note("generating a BF16 model of %s", size(modelSize.bytes))
				if err := demo.Generate(cmd.Context(), source, modelSize.bytes); err != nil {
					return err
				}
			}
			return a.runDemo(cmd.Context(), dir, source)
		},
	}
	cmd.Flags().Var(&modelSize, "size", "the `SIZE` of the generated model")
	return cmd
}

func (a *app) runDemo(ctx context.Context, dir, source string) error {
	seeder, err := demo.StartNode(filepath.Join(dir, "repo0"))
	if err != nil {
		return err
	}
	defer seeder.Close()
	fetcher, err := demo.StartNode(filepath.Join(dir, "repo1"))
	if err != nil {
		return err
	}
	defer fetcher.Close()

	added, err := withProgress(a, false, false, func(show func(node.Progress)) (node.Added, error) {
		return seeder.Add(ctx, source, node.AddOptions{InPlace: true, Progress: show})
	})
	if err != nil {
		return err
	}
	a.reportImport(added)
	a.note("one node shares it (%s) as %s", contents(added), added.CID)
	a.note("another fetches it from %s", seeder.Addrs()[0])
	got, err := withProgress(a, false, true, func(show func(node.Progress)) (node.Got, error) {
		return fetcher.Get(ctx, added.CID, node.GetOptions{
			Output:       filepath.Join(dir, "copy"),
			FetchOptions: node.FetchOptions{From: seeder.Addrs(), Progress: show},
		})
	})
	if err != nil {
		return err
	}
	if err := demo.Compare(ctx, source, got.Path, added.Files); err != nil {
		return err
	}
	return a.print(got.Transfer, func() error {
		return a.line("moved %s, verified and synced to disk; the copy is byte-identical", summary(got.Transfer))
	})
}
