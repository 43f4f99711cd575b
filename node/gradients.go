package node

import (
	"context"
	"fmt"
	"time"

	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/gradient"
)

// DefaultGradientInbox is how many bytes of gradients a node keeps unless told.
const DefaultGradientInbox = 4 << 30

// SendOptions adjusts SendGradients.
type SendOptions struct {
	// Round names the training step. It holds no slash.
	Round string `json:"round"`
	// BatchSize is the gradients' weight in the round's mean, and at least 1.
	BatchSize    uint64  `json:"batch_size"`
	LearningRate float64 `json:"learning_rate,omitempty"`
	// To holds the addresses of the recipients. Empty means the node's Peers.
	To []string `json:"to,omitempty"`
	// Keep also puts the gradients in this node's own inbox.
	Keep bool `json:"keep,omitempty"`
}

// Sent is what SendGradients did.
type Sent struct {
	Tensors    int        `json:"tensors"`
	Bytes      int64      `json:"bytes"`
	Recipients []Delivery `json:"recipients"`
}

// Delivery is what one recipient made of some gradients.
type Delivery struct {
	ID string `json:"id"`
	// Stored is how many it did not hold already.
	Stored int `json:"stored"`
}

// SendGradients signs and sends each tensor of a model file as a gradient. It
// returns once every recipient has them all on disk; sending again does no harm.
// A recipient takes gradients only from its own Peers.
func (n *Node) SendGradients(ctx context.Context, path string, o SendOptions) (Sent, error) {
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Sent{}, err
	}
	defer leave()
	sent, err := n.gradients.Send(ctx, path, gradient.SendOptions(o))
	recipients := convert(sent.Recipients, func(d gradient.Delivery) Delivery { return Delivery(d) })
	return Sent{Tensors: sent.Tensors, Bytes: sent.Bytes, Recipients: recipients}, err
}

// Contribution is one sender's gradients for one round.
type Contribution struct {
	Round  string `json:"round"`
	Sender string `json:"sender"`
	// Tensors is how many have arrived, of the sender's Expected.
	Tensors      int       `json:"tensors"`
	Expected     int       `json:"expected"`
	Bytes        int64     `json:"bytes"`
	BatchSize    uint64    `json:"batch_size"`
	LearningRate float64   `json:"learning_rate"`
	Time         time.Time `json:"time"`
}

func contributionOf(c gradient.Contribution) Contribution { return Contribution(c) }

// Gradients lists the inbox by round and sender: one round, or all if round is empty.
func (n *Node) Gradients(round string) ([]Contribution, error) {
	listed, err := n.gradients.List(round)
	return convert(listed, contributionOf), err
}

// RemoveGradients deletes a round from the inbox, or only one sender's part of it
// unless sender is empty. It returns what it deleted.
func (n *Node) RemoveGradients(round, sender string) ([]Contribution, error) {
	removed, err := n.gradients.Remove(round, sender)
	return convert(removed, contributionOf), err
}

// AggregateOptions adjusts Aggregate.
type AggregateOptions struct {
	// Output is the safetensors file to write, and Force lets it be overwritten.
	Output string `json:"output"`
	Force  bool   `json:"force,omitempty"`
	// Senders is how many whole contributions to wait for. 0 takes what is there.
	Senders int `json:"senders,omitempty"`
	// Timeout is how long to wait for them with nothing arriving. 0 means 30 s.
	Timeout time.Duration `json:"timeout_ns,omitempty"`
	// Remove deletes the round once its mean is on disk.
	Remove bool `json:"remove,omitempty"`
	// Umask is as in GetOptions.
	Umask *uint32 `json:"umask,omitempty"`
}

// Aggregated is what Aggregate did.
type Aggregated struct {
	Path    string `json:"path"`
	Tensors int    `json:"tensors"`
	// Senders is what went into the mean, and Partial what was left out because some
	// of it has yet to arrive.
	Senders []Contribution `json:"senders"`
	Partial []Contribution `json:"partial"`
}

// Aggregate writes the mean of a round's gradients, weighted by batch size. It is
// computed in float64, and written as F32 unless a sender's tensor is F64. A NaN,
// an infinity, or tensors that differ between senders are an error that names them.
func (n *Node) Aggregate(ctx context.Context, round string, o AggregateOptions) (Aggregated, error) {
	if round == "" || o.Output == "" {
		return Aggregated{}, failure.Invalid("aggregating needs a round and an output")
	}
	if err := checkOutput(o.Output, o.Umask); err != nil {
		return Aggregated{}, err
	}
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Aggregated{}, err
	}
	defer leave()
	mean, err := n.gradients.Aggregate(ctx, round, gradient.AggregateOptions(o))
	if err != nil {
		return Aggregated{}, fmt.Errorf("aggregate round %q: %w", round, err)
	}
	return Aggregated{
		Path: mean.Path, Tensors: mean.Tensors,
		Senders: convert(mean.Senders, contributionOf), Partial: convert(mean.Partial, contributionOf),
	}, nil
}
