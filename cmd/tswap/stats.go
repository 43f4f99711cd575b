package main

import (
	"context"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) stats() *cobra.Command {
	return &cobra.Command{
		Use:     "stats",
		Short:   "Show what the repo holds, and the room that it takes",
		Example: `  tswap stats`,
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				s, err := control.Stats.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				return a.print(s, func() error { return a.printStats(s) })
			})
		},
	}
}

func (a *app) printStats(s node.Stats) error {
	rows := [][3]string{
		{"pins", strconv.Itoa(s.Pins), ""},
		{"blocks", strconv.FormatInt(s.Blocks, 10), ""},
		{"logical size", size(s.LogicalBytes), "the pins' files, if each were written out"},
		{"stored size", size(s.StoredBytes), "blocks in the repo, each once"},
		{"in place", size(s.InPlaceBytes), "blocks in your own files"},
		{"on disk", size(s.DiskBytes), "the repo's files; " + size(s.FreeBytes) + " is free"},
	}
	if s.StorageLimit > 0 {
		rows = append(rows, [3]string{"limit", size(s.StorageLimit), "past this, the repo collects by itself"})
	}
	for _, row := range rows {
		if row[2] != "" {
			row[2] = "  " + row[2]
		}
		if err := a.line("%-12s %9s%s", row[0], row[1], row[2]); err != nil {
			return err
		}
	}
	return nil
}
