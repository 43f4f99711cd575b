package main

import (
	"context"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

func (a *app) car() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "car",
		Short: "Exchange CAR files, as with kubo's dag import and dag export",
		Example: `  tswap car export CID -o model.car
  ipfs dag export CID | tswap car import -`,
		Args: takes(),
		RunE: needsSubcommand,
	}
	cmd.AddCommand(a.carImport(), a.carExport())
	return cmd
}

func (a *app) carImport() *cobra.Command {
	var (
		o     node.ImportOptions
		quiet bool
	)
	cmd := &cobra.Command{
		Use:   "import FILE",
		Short: "Verify and store a CAR's blocks, and pin its roots; - reads stdin",
		Example: `  tswap car import model.car --name org/model
  ipfs dag export CID | tswap car import -`,
		Args: takes("FILE"),
	}
	cmd.Flags().StringVar(&o.Name, "name", "", "a `NAME` for the pin")
	cmd.Flags().BoolVar(&o.NoPin, "no-pin", false, "pin nothing, as for a CAR that holds a part of its DAG")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print the roots alone")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		in := os.Stdin
		if args[0] != "-" {
			var err error
			if in, err = os.Open(args[0]); err != nil {
				return err
			}
			defer in.Close()
		}
		moved := new(byteCounter)
		input := &pipedInput{Reader: in}
		defer input.close()
		var meanwhile func() error
		if info, err := in.Stat(); err == nil && info.Mode().IsRegular() {
			moved.total = info.Size()
		} else {
			if err := input.awaitStart(cmd.Context()); err != nil {
				return err
			}
			meanwhile = func() error { return input.spoolAll(cmd.Context(), repo.Dir(a.settings.Node.Repo)) }
		}
		return a.callOrWait(cmd, offline, meanwhile, func(ctx context.Context, c *control.Client) error {
			var imported node.Imported
			err := moved.showWhile(a, quiet, func() (err error) {
				imported, err = c.ImportCAR(ctx, io.TeeReader(watchedReader{input, &a.pipes}, moved), o)
				return err
			})
			if err != nil {
				return err
			}
			return a.print(imported, func() error { return a.printImported(imported, o.NoPin, quiet) })
		})
	}
	return cmd
}

func (a *app) printImported(imported node.Imported, noPin, quiet bool) error {
	prefix := "pinned "
	switch {
	case quiet:
		prefix = ""
	case noPin:
		prefix = "root "
	}
	for _, root := range imported.Roots {
		if err := a.line("%s%s", prefix, root); err != nil {
			return err
		}
	}
	if quiet {
		return nil
	}
	return a.line("imported %s (%s)", count(int(imported.Blocks), "block"), size(imported.Bytes))
}

func (a *app) carExport() *cobra.Command {
	var (
		output       string
		force, quiet bool
	)
	cmd := &cobra.Command{
		Use:   "export REF|NAME",
		Short: "Write content as a CAR, to stdout or a file",
		Example: `  tswap car export CID -o model.car
  tswap car export org/model | ipfs dag import`,
		Args: takes("REF"),
	}
	cmd.Flags().StringVarP(&output, "output", "o", "-", "the `FILE` to write, or - for stdout")
	cmd.Flags().BoolVar(&force, "force", false, "overwrite FILE")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print nothing but the CAR")
	fetching := a.fetchFlags(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if output == "" || output == "-" && isTerminal(a.stdout) {
			return usage("a CAR is not text; name a file with -o, or use a pipe")
		}
		return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
			request := control.RefRequest{Ref: args[0], FetchOptions: fetching()}
			if output == "-" {
				return c.ExportCAR(ctx, request, a.stdout)
			}
			moved := new(byteCounter)
			err := moved.showWhile(a, quiet, func() error {
				return a.writeWhole(ctx, output, force, func(w io.Writer) error { return c.ExportCAR(ctx, request, io.MultiWriter(w, moved)) })
			})
			if err != nil || quiet && !a.json {
				return err
			}
			result := map[string]any{"path": output, "bytes": moved.done.Load()}
			return a.print(result, func() error { return a.line("saved %s (%s)", output, size(moved.done.Load())) })
		})
	}
	return cmd
}

// writeWhole writes a file under a temporary name, syncs it, and only then gives it path.
func (a *app) writeWhole(ctx context.Context, path string, force bool, write func(io.Writer) error) error {
	path, err := outputFile(path)
	if err != nil {
		return err
	}
	report, err := output.WriteFile(ctx, path, output.Options{Content: "car", Force: force}, write)
	a.warn(report.Warnings)
	return adviseIfExists(err, forceAdvice)
}
