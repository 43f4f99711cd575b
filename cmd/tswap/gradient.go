package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/control"
	"github.com/tensorswap/tswap/node"
)

func (a *app) gradient() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gradient",
		Short: "Exchange and average gradients with named peers",
		Example: `  tswap gradient send grads.safetensors --round 7 --batch-size 32 --keep
  tswap gradient aggregate 7 --senders 3 -o mean.safetensors`,
		Args: takes(),
		RunE: needsSubcommand,
	}
	cmd.AddCommand(a.gradientSend(), a.gradientList(), a.gradientAggregate(), a.gradientRemove())
	return cmd
}

func (a *app) gradientSend() *cobra.Command {
	var o node.SendOptions
	cmd := &cobra.Command{
		Use:     "send PATH",
		Short:   "Sign and send each tensor of a file as a gradient",
		Long:    "Sign and send each tensor of a file as a gradient. A recipient takes them only if it\nnames this node with --peer. Sending again does no harm.",
		Example: `  tswap gradient send grads.safetensors --round 7 --batch-size 32 --to ADDR`,
		Args:    takes("PATH"),
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := absolute(args[0])
			if err != nil {
				return err
			}
			if o.Round == "" {
				return usage("--round is missing")
			}
			return a.call(cmd, online, func(ctx context.Context, c *control.Client) error {
				sent, err := control.GradientSend.Call(ctx, c, control.SendRequest{Path: path, SendOptions: o}, nil)
				if err != nil {
					return err
				}
				var lines []string
				for _, r := range sent.Recipients {
					lines = append(lines, fmt.Sprintf("%s has %s (%s), %d of them new", r.ID, count(sent.Tensors, "gradient"), size(sent.Bytes), r.Stored))
				}
				return a.print(sent, func() error { return a.lines(lines) })
			})
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&o.Round, "round", "", "the `NAME` of the training step")
	flags.Uint64Var(&o.BatchSize, "batch-size", 1, "the `N` samples behind the gradients: their weight in the mean")
	flags.Float64Var(&o.LearningRate, "learning-rate", 0, "a `RATE` to record with them")
	flags.StringArrayVar(&o.To, "to", nil, "the `ADDR` of a recipient; may be repeated (default: the node's peers)")
	flags.BoolVar(&o.Keep, "keep", false, "put them in this node's own inbox too")
	addSettings(flags, "peers", "listen")
	return cmd
}

// contributionsOf runs an op that lists contributions, and prints them.
func (a *app) contributionsOf(cmd *cobra.Command, op control.Op[control.RoundRequest, control.None, control.Contributions], in control.RoundRequest) error {
	return a.call(cmd, offline, func(ctx context.Context, c *control.Client) error {
		list, err := op.Call(ctx, c, in, nil)
		if err != nil {
			return err
		}
		return a.print(list, func() error {
			return table(a, "ROUND SENDER TENSORS SIZE BATCH", list.Gradients, func(g node.Contribution) []string {
				return []string{g.Round, g.Sender, fmt.Sprintf("%d of %d", g.Tensors, g.Expected), size(g.Bytes), fmt.Sprint(g.BatchSize)}
			})
		})
	})
}

func (a *app) gradientList() *cobra.Command {
	return &cobra.Command{
		Use:     "ls [ROUND]",
		Short:   "List the inbox",
		Example: `  tswap gradient ls`,
		Args:    takes("[ROUND]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			var request control.RoundRequest
			if len(args) > 0 {
				request.Round = args[0]
			}
			return a.contributionsOf(cmd, control.GradientList, request)
		},
	}
}

func (a *app) gradientRemove() *cobra.Command {
	var sender string
	cmd := &cobra.Command{
		Use:     "rm ROUND",
		Short:   "Delete a round from the inbox",
		Example: `  tswap gradient rm 7 --sender ID`,
		Args:    takes("ROUND"),
		RunE: func(cmd *cobra.Command, args []string) error {
			return a.contributionsOf(cmd, control.GradientRemove, control.RoundRequest{Round: args[0], Sender: sender})
		},
	}
	cmd.Flags().StringVar(&sender, "sender", "", "delete only what the peer with this `ID` sent")
	return cmd
}

func (a *app) gradientAggregate() *cobra.Command {
	var o node.AggregateOptions
	cmd := &cobra.Command{
		Use:     "aggregate ROUND",
		Short:   "Write a round's mean, weighted by batch size",
		Example: `  tswap gradient aggregate 7 --senders 3 -o mean.safetensors --rm`,
		Args:    takes("ROUND"),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if o.Output == "" {
				return usage("-o is missing")
			}
			if o.Output, err = outputFile(o.Output); err != nil {
				return err
			}
			needs := offline
			if o.Senders > 0 {
				needs = online
			}
			return a.call(cmd, needs, func(ctx context.Context, c *control.Client) error {
				o.Timeout = a.settings.Timeout
				mean, err := withUmask(a, &o.Umask, func() (node.Aggregated, error) {
					return control.GradientAggregate.Call(ctx, c, control.AggregateRequest{Round: args[0], AggregateOptions: o}, nil)
				})
				if err != nil {
					return adviseIfExists(err, forceAdvice)
				}
				for _, g := range mean.Partial {
					a.note("warning: left out %s: only %d of its %d tensors have arrived", g.Sender, g.Tensors, g.Expected)
				}
				return a.print(mean, func() error {
					return a.line("saved %s: the mean of %s from %s", relative(mean.Path), count(mean.Tensors, "tensor"), count(len(mean.Senders), "sender"))
				})
			})
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&o.Output, "output", "o", "", "the `PATH` of the safetensors file to write")
	flags.BoolVarP(&o.Force, "force", "f", false, "overwrite it")
	flags.IntVar(&o.Senders, "senders", 0, "first wait until `N` senders' gradients are all here")
	flags.BoolVar(&o.Remove, "rm", false, "then delete the round from the inbox")
	addSettings(flags, "timeout")
	return cmd
}
