package main

import (
	"cmp"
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
	"github.com/spf13/pflag"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/internal/system/repo"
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
		PersistentPreRunE: func(*cobra.Command, []string) error {
			// Arguments reach a daemon as JSON, which would mend them in silence.
			for _, arg := range os.Args[1:] {
				if !utf8.ValidString(arg) {
					return usage("the argument %q is not UTF-8", arg)
				}
			}
			a.started = true
			a.routeLibraryLogs()
			return nil
		},
	}
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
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
		{"Keep models:", a.storeCommands()},
		{"Join a swarm:", a.networkCommands()},
		{"Use a door:", a.doorCommands()},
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

// setting is the value of a flag that overrides a config key.
type setting struct {
	key    config.Key
	values []string
}

func (s *setting) Type() string { return "string" }

func (s *setting) String() string { return cmp.Or(strings.Join(s.values, ","), s.key.Default) }

func (s *setting) Set(value string) error {
	if !s.key.List {
		s.values = nil
	}
	s.values = append(s.values, value)
	return nil
}

// addSettings adds the flags of the named config keys.
func addSettings(flags *pflag.FlagSet, names ...string) {
	for _, name := range names {
		key, err := config.Find(name)
		if err != nil {
			panic(err)
		}
		help := key.Help
		if key.List {
			help += "; may be repeated"
		}
		if flag := flags.VarPF(&setting{key: key}, key.Flag, "", help); key.Default == "true" || key.Default == "false" {
			flag.NoOptDefVal = "true"
		}
	}
}

func (a *app) repoDir() (repo.Dir, error) {
	if dir := cmp.Or(a.repo, os.Getenv("TSWAP_REPO")); dir != "" {
		return repo.Dir(dir), nil
	}
	return repo.Default()
}

// load reads the settings from the file, the environment and cmd's flags.
func (a *app) load(cmd *cobra.Command) (repo.Dir, error) {
	dir, err := a.repoDir()
	if err != nil {
		return "", err
	}
	flags := make(map[string][]string)
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if s, ok := f.Value.(*setting); ok {
			flags[f.Name] = s.values
		}
	})
	if a.settings, a.values, err = config.Load(dir.Config(), flags); err != nil {
		return "", err
	}
	a.settings.Node.Repo = string(dir)
	return dir, nil
}

// logger logs from level up, or everything with --verbose.
func (a *app) logger(level slog.Level) *slog.Logger {
	if a.verbose {
		level = slog.LevelDebug
	}
	return slog.New(slog.NewTextHandler(a.stderr, &slog.HandlerOptions{Level: level}))
}

// routeLibraryLogs keeps what libp2p and boxo log, which is mostly the ordinary
// churn of a network, for --verbose.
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
