package main

import (
	"runtime"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/internal/version"
)

func (a *app) version() *cobra.Command {
	return &cobra.Command{
		Use:     "version",
		Short:   "Print the version",
		Example: `  tswap version --json`,
		Args:    takes(),
		RunE: func(*cobra.Command, []string) error {
			v := struct {
				Version  string `json:"version"`
				Go       string `json:"go"`
				Platform string `json:"platform"`
			}{version.String(), runtime.Version(), runtime.GOOS + "/" + runtime.GOARCH}
			return a.print(v, func() error { return a.line("tswap %s (%s, %s)", v.Version, v.Go, v.Platform) })
		},
	}
}
