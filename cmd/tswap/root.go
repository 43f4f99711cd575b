package main

import (
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"strings"
	"unicode/utf8"

	golog "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/gologshim"
	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/cmd/tswap/internal/guard"
	"github.com/tensorswap/tswap/internal/version"
)

// app is what all commands share.
type app struct {
	stdout, stderr io.Writer

	repo          string
	json, verbose bool
	// started is set once the command line has been understood.
	started bool

	// These are set by load.
	settings config.Settings
	values   []config.Value

	// lapses holds the guards that were asked for, and that the running daemon lacks.
	lapses []guard.Lapse
	pipes  pipeWatch
}

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "tswap",
		Short: "Move model weights between machines by CID",
		Example: `  tswap demo             # see it work, with no set-up
  tswap share ./model    # prints the line that fetches it on another machine`,
		Version:       version.String(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			// Arguments reach the node as JSON, which would silently replace invalid bytes.
			for _, arg := range os.Args[1:] {
				if !utf8.ValidString(arg) {
					return usage("the argument %q is not UTF-8", arg)
				}
			}
			a.started = true
			a.routeLibraryLogs()
			a.warnOfSizes(cmd)
			return nil
		},
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	groupFlagsInHelp(root)
	flags := root.PersistentFlags()
	flags.StringVar(&a.repo, "repo", "", "the `DIR` that holds the node's identity and blocks (default ~/.tswap)")
	flags.BoolVar(&a.json, "json", false, "print the result as JSON")
	flags.BoolVar(&a.verbose, "verbose", false, "log what the node does")
	addSettings(flags, "network", "compression")

	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Move models:", []*cobra.Command{a.demo(), a.share(), a.get(), a.add(), a.gradient()}},
		{"Look inside:", []*cobra.Command{a.ls(), a.inspect(), a.cat()}},
		{"Keep models:", []*cobra.Command{a.pin(), a.gc(), a.verify(), a.stats(), a.car()}},
		{"Join a swarm:", []*cobra.Command{a.id(), a.peers(), a.name(), a.swarmKey(), a.doctor()}},
		{"Use a door (a listener through which a program without libp2p pushes or pulls a\nmodel, with a token):", []*cobra.Command{a.push(), a.pull(), a.token(), a.entities()}},
		{"Run a node:", []*cobra.Command{a.daemon(), a.sessions(), a.config(), a.version()}},
	} {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title})
		for _, c := range group.commands {
			c.GroupID = group.title
			root.AddCommand(c)
		}
	}
	return root
}

// logger logs from level up, or everything with --verbose.
func (a *app) logger(level slog.Level) *slog.Logger {
	if a.verbose {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: level}))
}

// routeLibraryLogs hides what libp2p and boxo log, unless --verbose is set. It is
// mostly the ordinary coming and going of peers.
func (a *app) routeLibraryLogs() {
	if a.verbose {
		gologshim.SetDefaultHandler(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
		return
	}
	gologshim.SetDefaultHandler(slog.DiscardHandler)
	golog.SetupLogging(golog.Config{Level: golog.LevelFatal})
	log.SetOutput(io.Discard)
}

// takes checks a command's arguments against their names. One in brackets is
// optional, and the last may end in "..." to repeat.
func takes(names ...string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		repeats := len(names) > 0 && strings.Contains(names[len(names)-1], "...")
		switch {
		case len(args) < len(names) && !strings.HasPrefix(names[len(args)], "["):
			return fmt.Errorf("%s is missing", strings.TrimSuffix(names[len(args)], "..."))
		case len(args) > len(names) && !repeats:
			return fmt.Errorf("unexpected argument %q", args[len(names)])
		}
		return nil
	}
}

// needsSubcommand runs a command that is only a group of others.
func needsSubcommand(cmd *cobra.Command, _ []string) error {
	var names []string
	for _, sub := range cmd.Commands() {
		names = append(names, sub.Name())
	}
	return usage("choose one of %s", strings.Join(names, ", "))
}
