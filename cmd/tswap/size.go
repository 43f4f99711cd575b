package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/tensorswap/tswap/cmd/tswap/internal/units"
)

// sizeFlag is a number of bytes that may be written with a unit.
type sizeFlag struct {
	bytes int64
	text  string // as it was typed
}

func (*sizeFlag) Type() string { return "size" }

func (s *sizeFlag) String() string {
	if s.bytes == 0 {
		return ""
	}
	return size(s.bytes)
}

func (s *sizeFlag) Set(text string) (err error) {
	s.text = text
	s.bytes, err = units.ParseSize(text)
	return err
}

// warnOfSizes warns of each of cmd's sizes that can be read in two ways.
func (a *app) warnOfSizes(cmd *cobra.Command) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if s, ok := f.Value.(*sizeFlag); ok && units.Doubt(s.text) != "" {
			a.note("warning: --%s: %s", f.Name, units.Doubt(s.text))
		}
	})
}
