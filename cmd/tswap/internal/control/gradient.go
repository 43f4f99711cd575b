package control

import (
	"context"
	"path/filepath"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/node"
)

func gradientRoutes() []route {
	return []route{GradientSend, GradientList, GradientAggregate, GradientRemove}
}

type (
	// SendRequest is for GradientSend.
	SendRequest struct {
		Path string `json:"path"`
		node.SendOptions
	}
	// RoundRequest names a round and, for GradientRemove, perhaps a sender.
	RoundRequest struct {
		Round  string `json:"round"`
		Sender string `json:"sender,omitempty"`
	}
	// AggregateRequest is for GradientAggregate.
	AggregateRequest struct {
		Round string `json:"round"`
		node.AggregateOptions
	}
	// Contributions is from GradientList and GradientRemove.
	Contributions struct {
		Gradients []node.Contribution `json:"gradients"`
	}
)

// The ops on gradients.
var (
	GradientSend = Op[SendRequest, None, node.Sent]{"gradient/send", func(ctx context.Context, s *Server, in SendRequest, _ func(None)) (node.Sent, error) {
		if !filepath.IsAbs(in.Path) {
			return node.Sent{}, errkind.Invalid("the path %q is not absolute", in.Path)
		}
		return s.Node.SendGradients(ctx, in.Path, in.SendOptions)
	}}

	GradientAggregate = Op[AggregateRequest, None, node.Aggregated]{"gradient/aggregate", func(ctx context.Context, s *Server, in AggregateRequest, _ func(None)) (node.Aggregated, error) {
		if !filepath.IsAbs(in.Output) {
			return node.Aggregated{}, errkind.Invalid("the path %q is not absolute", in.Output)
		}
		return s.Node.Aggregate(ctx, in.Round, in.AggregateOptions)
	}}

	GradientList = simpleOp("gradient/ls", func(n *node.Node, in RoundRequest) (Contributions, error) {
		all, err := n.Gradients(in.Round)
		return Contributions{all}, err
	})

	GradientRemove = simpleOp("gradient/rm", func(n *node.Node, in RoundRequest) (Contributions, error) {
		gone, err := n.RemoveGradients(in.Round, in.Sender)
		return Contributions{gone}, err
	})
)
