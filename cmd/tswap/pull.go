package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
)

func (a *app) pull() *cobra.Command {
	var (
		o     transfer.PullOptions
		quiet bool
	)
	cmd := &cobra.Command{
		Use:   "pull URL REF",
		Short: "Fetch what get would, through another node's door",
		Long: `Fetch a file, a folder or some tensors through a door. That node finds and verifies
the content, and this side trusts it. URL is one of the endpoints that "tswap id"
prints there, and TSWAP_TOKEN holds a token from "tswap token create". This side
needs no repo and runs no node.

` + aboutDoors,
		Example: `  TSWAP_TOKEN=tswap_… tswap pull 'aqueduct://192.0.2.1:4751#sha256=…' CID -o ./model`,
		Args:    takes("URL", "REF"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := checkOutput(o.Output); err != nil {
				return err
			}
			if _, err := a.load(cmd); err != nil {
				return err
			}
			pulled, err := withProgress(a, quiet, false, func(show func(node.Progress)) (transfer.Pulled, error) {
				o.Token = os.Getenv(tokenEnv)
				o.Timeout = a.settings.Timeout
				o.Repo = a.settings.Node.Repo
				o.Progress = show
				return door.Pull(cmd.Context(), args[0], args[1], o)
			})
			if err != nil {
				return adviseIfExists(err, replaceAdvice)
			}
			a.warn(pulled.Warnings)
			return a.print(pulled, func() error {
				if quiet {
					return nil
				}
				return a.line("saved %s: %s in %s (%s)",
					relative(pulled.Path), size(pulled.Bytes), duration(pulled.Seconds), rate(float64(pulled.Bytes)/pulled.Seconds))
			})
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&o.Output, "output", "o", "", "the `PATH` to write (default: REF's last name, or its CID)")
	flags.StringArrayVar(&o.Tensors, "tensor", nil, "fetch only the tensors that match `GLOB`, into one safetensors file; may be repeated")
	flags.BoolVarP(&o.Force, "force", "f", false, "overwrite existing files")
	flags.BoolVar(&o.Replace, "replace", false, replaceUsage)
	flags.BoolVarP(&quiet, "quiet", "q", false, "show no progress and no summary")
	addSettings(flags, "timeout")
	return cmd
}
