package gradient

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"time"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/gradient/inbox"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/session"
)

const defaultRoundTimeout = 30 * time.Second

// Contribution is node.Contribution.
type Contribution struct {
	Round        string
	Sender       string
	Tensors      int
	Expected     int
	Bytes        int64
	BatchSize    uint64
	LearningRate float64
	Time         time.Time
}

// contributions sums up each sender's part of a round.
func contributions(parts [][]*inbox.Entry) []Contribution {
	all := make([]Contribution, len(parts))
	for i, part := range parts {
		first := part[0]
		all[i] = Contribution{
			Round: first.Round, Sender: first.Sender, Tensors: len(part), Expected: first.Count,
			BatchSize: first.BatchSize, LearningRate: first.LearningRate, Time: first.Time,
		}
		for _, e := range part {
			all[i].Bytes += e.Size
		}
	}
	return all
}

// List lists one round of the inbox, or all if round is empty.
func (x *Exchange) List(round string) ([]Contribution, error) {
	entries, _, err := x.inbox.List(round)
	return contributions(inbox.BySender(entries)), err
}

// Remove deletes a round, or only one sender's part of it unless sender is empty. It
// returns what it deleted.
func (x *Exchange) Remove(round, sender string) ([]Contribution, error) {
	entries, _, err := x.inbox.List(round)
	if err != nil {
		return nil, err
	}
	entries = slices.DeleteFunc(entries, func(e *inbox.Entry) bool { return e.Round != round || sender != "" && e.Sender != sender })
	if len(entries) == 0 {
		return nil, fmt.Errorf("gradients of round %q: %w", round, fs.ErrNotExist)
	}
	return contributions(inbox.BySender(entries)), x.inbox.Remove(entries)
}

// AggregateOptions is node.AggregateOptions.
type AggregateOptions struct {
	Output  string
	Force   bool
	Senders int
	Timeout time.Duration
	Remove  bool
	Umask   *uint32
}

// Aggregated is what Aggregate did.
type Aggregated struct {
	Path             string
	Tensors          int
	Senders, Partial []Contribution
}

// Aggregate waits for a round's senders, and writes the mean of their gradients.
func (x *Exchange) Aggregate(ctx context.Context, round string, o AggregateOptions) (Aggregated, error) {
	path, err := filepath.Abs(o.Output)
	if err != nil {
		return Aggregated{}, err
	}
	out, err := output.OpenFresh(ctx, path, output.Options{Content: "mean", Force: o.Force, Umask: o.Umask})
	if err != nil {
		return Aggregated{}, err
	}
	defer out.Discard() // which leaves a committed output alone
	if err := out.CheckFile(""); err != nil {
		return Aggregated{}, err
	}
	whole, partial, err := x.awaitRound(ctx, round, o)
	if err != nil {
		return Aggregated{}, err
	}
	if err := x.writeMean(ctx, whole, out); err != nil {
		return Aggregated{}, err
	}
	if o.Remove {
		parts := slices.Concat(whole, partial)
		if err := x.inbox.Remove(slices.Concat(parts...)); err != nil {
			return Aggregated{}, err
		}
	}
	return Aggregated{Path: path, Tensors: len(whole[0]), Senders: contributions(whole), Partial: contributions(partial)}, nil
}

// awaitRound returns the senders' parts once enough of them are whole.
func (x *Exchange) awaitRound(ctx context.Context, round string, o AggregateOptions) (whole, partial [][]*inbox.Entry, err error) {
	timeout := cmp.Or(o.Timeout, defaultRoundTimeout)
	timer := time.NewTimer(timeout)
	defer timer.Stop()
	arrived := 0
	for {
		entries, changed, err := x.inbox.List(round)
		if err != nil {
			return nil, nil, err
		}
		whole, partial = nil, nil
		for _, part := range inbox.BySender(entries) {
			if inbox.Whole(part) {
				whole = append(whole, part)
			} else {
				partial = append(partial, part)
			}
		}
		switch {
		case len(whole) >= max(o.Senders, 1):
			return whole, partial, nil
		case o.Senders == 0:
			return nil, nil, failure.NoMatch("no sender's gradients are all here; `tswap gradient ls` shows what is")
		case len(entries) > arrived:
			arrived = len(entries)
			timer.Reset(timeout)
		}
		select {
		case <-changed:
		case <-timer.C:
			return nil, nil, fmt.Errorf("%w: %d of %d senders' gradients are here, and nothing has come for %v",
				session.ErrUnavailable, len(whole), o.Senders, timeout)
		case <-ctx.Done():
			return nil, nil, context.Cause(ctx)
		}
	}
}

// writeMean writes the mean of parts as a safetensors file, whole or not at all.
func (x *Exchange) writeMean(ctx context.Context, parts [][]*inbox.Entry, out *output.Output) error {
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
	if err := out.Create("", size, header); err != nil {
		return err
	}
	for i, t := range tensors {
		next := offsets[i]
		write := func(piece []byte) error {
			if err := context.Cause(ctx); err != nil {
				return err
			}
			offset := next
			next += int64(len(piece))
			return out.WriteAt("", piece, offset)
		}
		if err := x.inbox.Mean(parts, i, t, write); err != nil {
			return err
		}
	}
	return out.Commit()
}
