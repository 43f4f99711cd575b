package main

import (
	"context"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) peers() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "peers",
		Short: "List peers with their score, breaker, ledger and any ban",
		Example: `  tswap peers
  tswap peers unban ID`,
		Args: takes(),
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				list, err := control.Peers.Call(ctx, c, control.None{}, nil)
				if err != nil {
					return err
				}
				return a.print(list, func() error {
					if len(list.Peers) == 0 {
						a.note("no peers; a node has them only while its daemon runs")
					}
					return table(a, "PEER STATE SCORE BREAKER LATENCY RATE SENT RECEIVED CONNECTIONS NOTE", list.Peers, peerRow)
				})
			})
		},
	}
	cmd.AddCommand(&cobra.Command{
		Use:     "unban ID",
		Short:   "Lift a peer's ban",
		Example: `  tswap peers unban ID`,
		Args:    takes("ID"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
				request := control.PeerRequest{ID: args[0]}
				if _, err := control.Unban.Call(ctx, c, request, nil); err != nil {
					return err
				}
				return a.print(request, func() error { return a.line("lifted the ban on %s", args[0]) })
			})
		},
	})
	return cmd
}

func peerRow(p node.Peer) []string {
	state := string(p.State)
	note := p.LastError
	switch {
	case p.BanReason != "":
		state = "banned"
		note = fmt.Sprintf("for %v more: %s", time.Until(p.BannedUntil).Round(time.Second), p.BanReason)
	case p.Partitioned:
		state = "partitioned"
	case p.Throttled > 0:
		note = "held to " + rate(float64(p.Throttled)) + " by stranger_limit"
	}
	latency := "-"
	speed := "-"
	if p.Latency > 0 {
		latency = p.Latency.Round(100 * time.Microsecond).String()
	}
	if p.Bandwidth > 0 {
		speed = rate(p.Bandwidth)
	}
	connections := "-"
	if p.Connections > 0 {
		connections = fmt.Sprintf("%d %s", p.Connections, p.Transport)
	}
	return []string{p.ID, state, fmt.Sprintf("%.2f", p.Score), string(p.Breaker), latency, speed, size(p.Sent), size(p.Received), connections, note}
}
