package main

import "github.com/spf13/cobra"

func (a *app) networkCommands() []*cobra.Command {
	return []*cobra.Command{a.id(), a.peers(), a.name(), a.swarmKey(), a.doctor()}
}

// networkFlags adds a daemon's flags for the network.
func networkFlags(cmd *cobra.Command) {
	routingFlags(cmd)
	addSettings(cmd.Flags(), "allow", "advertise", "relays", "relay_server", "port_mapping", "mdns", "announce")
}

// routingFlags adds the flags that say where a public node looks things up.
func routingFlags(cmd *cobra.Command) { addSettings(cmd.Flags(), "bootstrap", "routers") }
