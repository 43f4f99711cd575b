package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
)

// tokenEnv holds the token for a door. A flag would show it to every user of the
// machine.
const tokenEnv = "TSWAP_TOKEN"

func (a *app) push() *cobra.Command {
	var (
		o     node.AddOptions
		quiet bool
	)
	cmd := &cobra.Command{
		Use:   "push PATH URL",
		Short: "Send a file or folder into a node through a door, and print its CID",
		Long: `Send a file or folder to a node, which pins it under the CID that add would give.
URL is one of the endpoints that "tswap id --json" prints on that node, and
TSWAP_TOKEN holds a token from "tswap token create --scope write" there. This
side needs no repo and runs no node.

` + aboutDoors,
		Example:     `  TSWAP_TOKEN=tswap_… tswap push ./checkpoint 'pipestream://192.0.2.1:4750#sha256=…'`,
		Args:        takes("PATH", "URL"),
		Annotations: map[string]string{afterInterrupt: resumes},
		RunE: func(cmd *cobra.Command, args []string) error {
			if args[0] == "" {
				return usage("PATH is empty")
			}
			if _, err := a.load(cmd); err != nil {
				return err
			}
			pushed, err := withProgress(a, quiet, false, func(show func(node.Progress)) (transfer.Pushed, error) {
				return door.Push(cmd.Context(), args[0], args[1], transfer.PushOptions{
					Token: os.Getenv(tokenEnv), Profile: a.settings.Profile, Hidden: o.Hidden, Name: o.Name,
					Timeout: a.settings.Timeout, Progress: show,
				})
			})
			if err != nil {
				return err
			}
			a.reportImport(pushed.Added)
			return a.print(pushed, func() error {
				if quiet {
					return a.line("%s", pushed.CID)
				}
				return a.line("pushed %s %s (%s): sent %s in %s",
					pushed.CID, args[0], contents(pushed.Added), size(pushed.WireBytes), duration(pushed.Seconds))
			})
		},
	}
	importFlags(cmd, &o)
	addSettings(cmd.Flags(), "timeout")
	cmd.Flags().BoolVarP(&quiet, "quiet", "q", false, "print the CID alone")
	return cmd
}
