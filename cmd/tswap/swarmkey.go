package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/internal/system/repo"
)

func (a *app) swarmKey() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "swarm-key",
		Short:   "Keep a swarm to the machines that share a key",
		Example: `  tswap swarm-key create`,
		Args:    takes(),
		RunE:    needsSubcommand,
	}
	cmd.AddCommand(&cobra.Command{
		Use:   "create",
		Short: "Write a new swarm.key into the repo, and print its path",
		Long: `Write a new swarm.key into the repo, and print its path. A node with that file
connects only to nodes, tswap or kubo, that have the same one in their repos.`,
		Example: `  scp "$(tswap swarm-key create)" other:.tswap/`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := a.load(cmd)
			if err != nil {
				return err
			}
			if err := dir.CreateSwarmKey(); err != nil {
				return err
			}
			a.note("copy it into the repo of every node of the swarm, and restart their daemons and this one's")
			result := struct {
				Path string `json:"path"`
			}{dir.SwarmKeyFile()}
			return a.print(result, func() error { return a.line("%s", result.Path) })
		},
	})
	return cmd
}

// checkExposure comes before content is added. It says, once for each repo, that
// the content will be public, and refuses if the repo's settings say otherwise.
func (a *app) checkExposure(ctx context.Context, c *control.Client) error {
	access, err := control.Access.Call(ctx, c, control.None{}, nil)
	if err != nil || !access.Exposed {
		return err
	}
	dir := repo.Dir(a.settings.Node.Repo)
	if key, err := dir.SwarmKey(); key != nil || err != nil || len(a.settings.Node.Allow) > 0 {
		return fmt.Errorf("a swarm key or an allow-list is set, but the daemon on %s started without it and would serve this to anyone; restart it", dir)
	}
	if dir.FirstPublicAdd() {
		a.note("note: this repo is on the public IPFS network. While it is served, what you add is announced, and anyone can fetch it.")
		a.note("note: to keep it private, use --network private, and keep strangers out with `tswap swarm-key create` or --allow ID.")
	}
	return nil
}
