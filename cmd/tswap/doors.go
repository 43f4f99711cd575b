package main

import "github.com/spf13/cobra"

func (a *app) doorCommands() []*cobra.Command { return nil }

// doorFlags adds a daemon's flags for its doors.
func doorFlags(*cobra.Command) {}
