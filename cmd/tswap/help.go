package main

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

const aboutDoors = `A door is a listener through which a program without libp2p pushes or pulls a
model, with a token. "tswap daemon --serve" opens one.`

// flagGroup is a heading in a command's help, and the flags to list under it, in order.
type flagGroup struct {
	heading string
	names   []string
}

// sharedGroups holds the flags that many commands have. A command lists those of them
// that it has, after its own.
var sharedGroups = []flagGroup{
	{"Scheduling:", []string{"deadline", "priority", "timeout", "request-timeout", "strategy"}},
	{"Limits:", []string{"upload-limit", "download-limit", "stranger-limit", "max-connections", "storage-limit"}},
	{"Peers and addresses:", []string{"peer", "allow", "listen", "advertise", "relay", "relay-server"}},
	{"Public network:", []string{"bootstrap", "router", "announce", "mdns", "port-mapping"}},
	{"HTTP server (Hugging Face mirror, IPFS gateway and status page):", []string{"http", "http-fetch"}},
	{
		"Doors (listeners through which a program without libp2p pushes or pulls a\nmodel, with a token):",
		[]string{"serve", "door-host", "door-cert", "door-key", "webhook", "pipestream-limit"},
	},
}

const (
	firstHeading  = "Flags:"
	globalHeading = "Global flags:"
	// handful is the most flags under one heading. A command that has no more, apart
	// from the global ones, lists them all together.
	handful = 6
	// helpWidth is the column at which a flag's description wraps.
	helpWidth = 100
)

// A command's choices for its help are kept in its annotations, under these keys.
const (
	firstFlagsKey   = "first-flags"
	afterHeadingKey = "after-heading"
	afterFlagsKey   = "after-flags"
)

// showFirst puts the named flags at the top of cmd's help, in that order. They may be
// shared or global ones.
func showFirst(cmd *cobra.Command, names ...string) {
	annotate(cmd, firstFlagsKey, strings.Join(names, " "))
}

// showAfter puts cmd's lesser flags under a heading of their own, after the first.
func showAfter(cmd *cobra.Command, heading string, names ...string) {
	annotate(cmd, afterHeadingKey, heading)
	annotate(cmd, afterFlagsKey, strings.Join(names, " "))
}

func annotate(cmd *cobra.Command, key, value string) {
	if cmd.Annotations == nil {
		cmd.Annotations = map[string]string{}
	}
	cmd.Annotations[key] = value
}

// groupFlagsInHelp makes root and every command under it print flagHelp in place of
// cobra's two lists of flags. The rest of cobra's help stays as it is.
func groupFlagsInHelp(root *cobra.Command) {
	cobra.AddTemplateFunc("flagHelp", flagHelp)
	before, rest, _ := strings.Cut(root.UsageTemplate(), "{{if .HasAvailableLocalFlags}}")
	const next = "{{if .HasHelpSubCommands}}"
	_, after, _ := strings.Cut(rest, next)
	root.SetUsageTemplate(before + "{{flagHelp .}}" + next + after)
}

// flagHelp lists cmd's flags under their headings.
func flagHelp(cmd *cobra.Command) string {
	var text strings.Builder
	for _, group := range flagGroups(cmd) {
		set := pflag.NewFlagSet("", pflag.ContinueOnError)
		set.SortFlags = false
		for _, name := range group.names {
			set.AddFlag(cmd.Flag(name))
		}
		fmt.Fprintf(&text, "\n\n%s\n%s", group.heading, strings.TrimRight(set.FlagUsagesWrapped(helpWidth), "\n"))
	}
	return text.String()
}

// flagGroups puts each of cmd's flags in exactly one group, and leaves out the groups
// that are empty. A flag that no group names is listed in the first.
func flagGroups(cmd *cobra.Command) []flagGroup {
	own := flagNames(cmd.LocalNonPersistentFlags())
	own = slices.DeleteFunc(own, func(name string) bool { return name == "help" })
	global := slices.Concat(flagNames(cmd.PersistentFlags()), flagNames(cmd.InheritedFlags()), []string{"help"})

	groups := []flagGroup{
		{firstHeading, strings.Fields(cmd.Annotations[firstFlagsKey])},
		{cmd.Annotations[afterHeadingKey], strings.Fields(cmd.Annotations[afterFlagsKey])},
	}
	if len(own) > handful {
		groups = append(groups, sharedGroups...)
	}
	groups = append(groups, flagGroup{globalHeading, global})

	placed := map[string]bool{}
	// place returns those of names that cmd has, and that no earlier call returned.
	place := func(names []string) []string {
		var taken []string
		for _, name := range names {
			if cmd.Flag(name) != nil && !placed[name] {
				placed[name] = true
				taken = append(taken, name)
			}
		}
		return taken
	}
	for i := range groups {
		groups[i].names = place(groups[i].names)
	}
	groups[0].names = append(groups[0].names, place(own)...)
	return slices.DeleteFunc(groups, func(g flagGroup) bool { return len(g.names) == 0 })
}

func flagNames(set *pflag.FlagSet) []string {
	var names []string
	set.VisitAll(func(f *pflag.Flag) { names = append(names, f.Name) })
	return names
}
