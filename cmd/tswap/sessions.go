package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/cmd/tswap/internal/daemon"
	"github.com/tensorswap/tswap/session"
)

func (a *app) sessions() *cobra.Command {
	list := func(cmd *cobra.Command, _ []string) error {
		return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
			list, err := control.Sessions.Call(ctx, c, control.None{}, nil)
			if err != nil {
				return err
			}
			return a.print(list, func() error {
				if len(list.Sessions) == 0 {
					a.note("no sessions; only a daemon's fetches are listed")
				}
				return table(a, "ID STATE DONE TOTAL PEERS WHAT", list.Sessions, func(s session.Info) []string {
					peers := max(s.Connected, len(s.Sources))
					return []string{fmt.Sprint(s.ID), string(s.State), size(s.Done), size(s.Total), strconv.Itoa(peers), s.Label}
				})
			})
		})
	}
	cmd := &cobra.Command{
		Use:   "sessions",
		Short: "List, pause, resume or cancel the daemon's fetches",
		Example: `  tswap sessions
  tswap sessions pause 3`,
		Args: takes(),
		RunE: list,
	}
	cmd.AddCommand(
		&cobra.Command{Use: "ls", Short: "List the fetches that run, and the last few that ended", Example: "  tswap sessions ls --json", Args: takes(), RunE: list},
		a.sessionAction("pause", "paused", "Stop a fetch from asking for more", control.Pause),
		a.sessionAction("resume", "resumed", "Let a paused fetch go on", control.Resume),
		a.sessionAction("cancel", "cancelled", "End a fetch, keeping what has arrived", control.Cancel),
		a.watch(),
	)
	return cmd
}

// sessionAction returns the command that applies op to one session. done is the verb's
// past tense, for the line that it prints.
func (a *app) sessionAction(verb, done, short string, op control.Op[control.SessionRequest, control.None, control.None]) *cobra.Command {
	return &cobra.Command{
		Use:     verb + " ID",
		Short:   short,
		Example: "  tswap sessions " + verb + " 3",
		Args:    takes("ID"),
		RunE: func(cmd *cobra.Command, args []string) error {
			id, err := strconv.ParseUint(args[0], 10, 64)
			if err != nil {
				return usage("%q is not a session's number", args[0])
			}
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				request := control.SessionRequest{ID: id}
				if _, err := op.Call(ctx, c, request, nil); err != nil {
					return err
				}
				return a.print(request, func() error { return a.line("%s session %d", done, id) })
			})
		},
	}
}

func (a *app) watch() *cobra.Command {
	return &cobra.Command{
		Use:     "watch",
		Short:   "Print the events of every fetch, until Ctrl-C",
		Example: "  tswap sessions watch --json",
		Args:    takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			dir, err := a.load(cmd)
			if err != nil {
				return err
			}
			conn, err := daemon.Attach(cmd.Context(), dir, a.wait(nil))
			if errors.Is(err, daemon.ErrNone) {
				return fmt.Errorf("no daemon is running on %s, so there is nothing to watch", dir)
			}
			if err != nil {
				return err
			}
			ctx, stop := conn.Watch(cmd.Context())
			defer stop()
			ctx, cancel := context.WithCancelCause(ctx)
			defer cancel(nil)
			_, err = control.Watch.Call(ctx, conn.Client, control.None{}, func(e session.Event) {
				if err := a.print(e, func() error { return a.line("%d %s%s", e.Session, e.Kind, eventDetail(e)) }); err != nil {
					cancel(err)
				}
			})
			return err
		},
	}
}

func eventDetail(e session.Event) (text string) {
	if e.CID.Defined() {
		text += " " + e.CID.String()
	}
	if e.Stats != nil {
		text += fmt.Sprintf(" %d of %d blocks", e.Stats.BlocksReceived+e.Stats.BlocksReused, e.Stats.TotalBlocks)
	}
	if e.Error != "" {
		text += ": " + e.Error
	}
	return text
}
