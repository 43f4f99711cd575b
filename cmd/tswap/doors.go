package main

import "github.com/spf13/cobra"

func (a *app) doorCommands() []*cobra.Command {
	return []*cobra.Command{a.push(), a.token()}
}

// doorFlags adds a daemon's flags for its doors.
func doorFlags(cmd *cobra.Command) {
	addSettings(cmd.Flags(), "serve", "door_host", "door_cert", "door_key")
}
