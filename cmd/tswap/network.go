package main

import "github.com/spf13/cobra"

func (a *app) networkCommands() []*cobra.Command { return []*cobra.Command{a.id(), a.peers()} }

// networkFlags adds a daemon's flags for the network.
func networkFlags(*cobra.Command) {}
