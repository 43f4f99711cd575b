package node

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node/internal/inbox"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
)

// DefaultGradientInbox is how many bytes of gradients a node keeps unless told.
const DefaultGradientInbox = 4 << 30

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

func contributions(parts [][]*inbox.Entry) []Contribution {
	all := make([]Contribution, len(parts))
	for i, part := range parts {
		e := part[0]
		all[i] = Contribution{
			Round: e.Round, Sender: e.Sender, Tensors: len(part), Expected: e.Count,
			BatchSize: e.BatchSize, LearningRate: e.LearningRate, Time: e.Time,
		}
		for _, e := range part {
			all[i].Bytes += e.Size
		}
	}
	return all
}

// Gradients lists the inbox by round and sender: one round, or all if round is empty.
func (n *Node) Gradients(round string) ([]Contribution, error) {
	entries, _, err := n.inbox.List(round)
	return contributions(inbox.BySender(entries)), err
}

// RemoveGradients deletes a round from the inbox, or only one sender's part of it
// unless sender is empty. It returns what it deleted.
func (n *Node) RemoveGradients(round, sender string) ([]Contribution, error) {
	entries, _, err := n.inbox.List(round)
	entries = slices.DeleteFunc(entries, func(e *inbox.Entry) bool { return e.Round != round || sender != "" && e.Sender != sender })
	if err == nil && len(entries) == 0 {
		err = fmt.Errorf("gradients of round %q: %w", round, fs.ErrNotExist)
	}
	if err != nil {
		return nil, err
	}
	return contributions(inbox.BySender(entries)), n.inbox.Remove(entries)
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
		return Aggregated{}, invalid("aggregating needs a round and an output")
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Aggregated{}, err
	}
	defer leave()
	var result Aggregated
	whole, partial, err := n.awaitRound(ctx, round, o)
	if err == nil {
		result = Aggregated{Tensors: len(whole[0]), Senders: contributions(whole), Partial: contributions(partial)}
		result.Path, err = filepath.Abs(o.Output)
	}
	if err == nil {
		err = n.writeMean(ctx, whole, result.Path, o.Force)
	}
	if err == nil && o.Remove {
		err = n.inbox.Remove(slices.Concat(slices.Concat(whole, partial)...))
	}
	if err != nil {
		return Aggregated{}, fmt.Errorf("aggregate round %q: %w", round, err)
	}
	return result, nil
}

func (n *Node) awaitRound(ctx context.Context, round string, o AggregateOptions) (whole, partial [][]*inbox.Entry, err error) {
	timeout := cmp.Or(o.Timeout, 30*time.Second)
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	for seen := 0; ; {
		entries, changed, err := n.inbox.List(round)
		if err != nil {
			return nil, nil, err
		}
		parts := inbox.BySender(entries)
		partial = slices.DeleteFunc(slices.Clone(parts), inbox.Whole)
		whole = slices.DeleteFunc(parts, func(part []*inbox.Entry) bool { return !inbox.Whole(part) })
		switch {
		case len(whole) >= max(o.Senders, 1):
			return whole, partial, nil
		case o.Senders == 0:
			return nil, nil, noMatchError("no sender's gradients are all here; `tswap gradient ls` shows what is")
		case len(entries) > seen:
			seen = len(entries)
			timer.Reset(timeout)
		}
		select {
		case <-changed:
		case <-timer.C:
			return nil, nil, fmt.Errorf("%w: %d of %d senders' gradients are here, and nothing has come for %v", ErrUnavailable, len(whole), o.Senders, timeout)
		case <-ctx.Done():
			return nil, nil, context.Cause(ctx)
		}
	}
}

func (n *Node) writeMean(ctx context.Context, parts [][]*inbox.Entry, path string, force bool) (err error) {
	tensors, err := inbox.Plan(parts)
	if err != nil {
		return err
	}
	header, offsets, err := pick.Header(tensors)
	if err != nil {
		return err
	}
	size := int64(len(header))
	for _, t := range tensors {
		size += t.Size
	}
	out, err := output.Open(ctx, path, "mean", false, force)
	if err != nil {
		return err
	}
	err = out.Create("", size, header)
	for i := 0; err == nil && i < len(tensors); i++ {
		err = n.inbox.Mean(parts, i, tensors[i], func(piece []byte) error {
			at := offsets[i]
			offsets[i] += int64(len(piece))
			return cmp.Or(context.Cause(ctx), out.WriteAt("", piece, at))
		})
	}
	if err == nil {
		err = out.Commit()
	}
	if err != nil {
		out.Discard()
	}
	return err
}
