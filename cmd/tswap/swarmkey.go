package main

import "github.com/spf13/cobra"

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
