package main

import (
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
)

func (a *app) config() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "config [KEY [VALUE...]]",
		Short: "Show or change the settings",
		Long: `Show the settings in force, and what set each. They are kept in config.toml in the
repo. A flag beats the environment (TSWAP_ and the key in capitals), which beats
the file. A daemon reads them when it starts.`,
		Example: `  tswap config
  tswap config set network private
  tswap config get upload_limit`,
		RunE: func(cmd *cobra.Command, args []string) error {
			switch len(args) {
			case 0:
				return a.showConfig(cmd, args)
			case 1:
				return a.getConfig(cmd, args)
			}
			return a.setConfig(cmd, args)
		},
	}
	cmd.AddCommand(
		&cobra.Command{Use: "show", Short: "Show every setting", Example: "  tswap config show --json", Args: takes(), RunE: a.showConfig},
		&cobra.Command{Use: "get KEY", Short: "Print one setting", Example: "  tswap config get network", Args: takes("KEY"), RunE: a.getConfig},
		&cobra.Command{Use: "set KEY VALUE...", Short: "Change a setting in the file", Example: "  tswap config set peers ADDR ADDR", Args: takes("KEY", "VALUE..."), RunE: a.setConfig},
		&cobra.Command{Use: "unset KEY", Short: "Return a setting to its default", Example: "  tswap config unset upload_limit", Args: takes("KEY"), RunE: a.setConfig},
		&cobra.Command{Use: "path", Short: "Print where the file is", Example: "  tswap config path", Args: takes(), RunE: a.configPath},
	)
	return cmd
}

// jsonValue is a list for a key that takes one, and otherwise a string.
func jsonValue(v config.Value) any {
	if v.Key.List {
		return v.Values
	}
	return v.Values[0]
}

func (a *app) showConfig(cmd *cobra.Command, _ []string) error {
	if _, err := a.load(cmd); err != nil {
		return err
	}
	all := make(map[string]any)
	for _, v := range a.values {
		all[v.Key.Name] = jsonValue(v)
	}
	var lines []string
	for _, v := range a.values {
		lines = append(lines, fmt.Sprintf("%-32s # %s", v.Key.Line(v.Values), v.Origin))
	}
	return a.print(all, func() error { return a.lines(lines) })
}

func (a *app) getConfig(cmd *cobra.Command, args []string) error {
	key, err := config.Find(args[0])
	if err != nil {
		return usageError{err}
	}
	if _, err := a.load(cmd); err != nil {
		return err
	}
	v := a.values[slices.IndexFunc(a.values, func(v config.Value) bool { return v.Key.Name == key.Name })]
	return a.print(jsonValue(v), func() error { return a.lines(v.Values) })
}

// setConfig sets a key, or unsets it if there are no values.
func (a *app) setConfig(_ *cobra.Command, args []string) error {
	key, err := config.Find(args[0])
	if err != nil {
		return usageError{err}
	}
	var values []string
	if len(args) > 1 {
		values = args[1:]
		if err := key.Check(values); err != nil {
			return usageError{fmt.Errorf("%s: %w", key.Name, err)}
		}
		a.warn(key.Doubts(values))
	}
	dir, err := a.repoDir()
	if err == nil {
		err = dir.Create()
	}
	if err == nil {
		err = config.Set(dir.Config(), key, values)
	}
	if err != nil {
		return err
	}
	if _, err := os.Stat(dir.API()); err == nil {
		a.note("restart the daemon for it to take effect there")
	}
	return nil
}

func (a *app) configPath(*cobra.Command, []string) error {
	dir, err := a.repoDir()
	if err != nil {
		return err
	}
	return a.print(dir.Config(), func() error { return a.line("%s", dir.Config()) })
}
