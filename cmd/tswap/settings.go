package main

import (
	"cmp"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/internal/system/repo"
)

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
		flag := flags.VarPF(&setting{key: key}, key.Flag, "", help)
		if key.Default == "true" || key.Default == "false" {
			flag.NoOptDefVal = "true" // so --mdns means --mdns=true
		}
	}
}

func (a *app) repoDir() (repo.Dir, error) {
	if dir := cmp.Or(a.repo, os.Getenv("TSWAP_REPO")); dir != "" {
		return repo.Dir(dir), repo.Dir(dir).Check()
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
	firstLoad := a.values == nil
	if a.settings, a.values, err = config.Load(dir.Config(), flags); err != nil {
		return "", err
	}
	a.settings.Node.Repo = string(dir)
	if firstLoad {
		for _, v := range a.values {
			a.warn(v.Key.Doubts(v.Values))
		}
	}
	return dir, nil
}

// routingFlags adds the flags that say where a public node looks things up.
func routingFlags(cmd *cobra.Command) { addSettings(cmd.Flags(), "bootstrap", "routers") }
