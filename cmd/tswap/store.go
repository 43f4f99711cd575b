package main

import "github.com/spf13/cobra"

func (a *app) storeCommands() []*cobra.Command {
	return []*cobra.Command{a.pin(), a.gc(), a.verify(), a.stats(), a.car()}
}
