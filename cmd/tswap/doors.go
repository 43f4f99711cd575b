package main

import "github.com/spf13/cobra"

func (a *app) doorCommands() []*cobra.Command {
	return []*cobra.Command{a.push(), a.pull(), a.token(), a.entities()}
}

// doorFlags adds a daemon's flags for its doors.
func doorFlags(cmd *cobra.Command) {
	addSettings(cmd.Flags(), "serve", "door_host", "door_cert", "door_key", "webhook", "pipestream_limits")
}
