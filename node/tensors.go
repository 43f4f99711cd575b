package node

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/node/internal/read"
)

// TensorsOptions adjusts Tensors.
type TensorsOptions struct {
	FetchOptions
	// Tensors and Include hold globs, as in GetOptions. Empty means all.
	Tensors []string `json:"tensors,omitempty"`
	Include []string `json:"include,omitempty"`
	// Rules change the order, which is otherwise that in which a model runs.
	Rules []Rule `json:"rules,omitempty"`
	// InOrder holds a tensor back until all that were asked for before it have been
	// yielded. Otherwise a small one can overtake a large one.
	InOrder bool `json:"in_order,omitempty"`
	// MaxSize is the largest tensor to hold in memory. 0 means 8 GiB.
	MaxSize int64 `json:"max_size,omitempty"`
	// Warn, if not nil, is told before the first tensor of each file whose tensors may be
	// missing, as Inspection.Warnings is.
	Warn func(text string) `json:"-"`
}

// Rule says how urgent some tensors are. A later rule overrides an earlier one's
// priority and deadline.
type Rule struct {
	// Tensors is a glob, which must match a selected tensor.
	Tensors string `json:"tensors"`
	// Priority and Deadline are as in FetchOptions, whose values they replace.
	Priority *int32        `json:"priority,omitempty"`
	Deadline time.Duration `json:"deadline_ns,omitempty"`
	// After holds globs of selected tensors that these depend on. Those are
	// fetched at least as urgently, and yielded first.
	After []string `json:"after,omitempty"`
}

// Tensor is a tensor with its bytes, which are the caller's to keep.
type Tensor struct {
	TensorInfo
	Data []byte `json:"-"`
}

// Tensors fetches a model's tensors into memory, and yields each as it completes
// and has been verified. An error is the last thing yielded. Stopping early
// stops the fetch. Rules that form a cycle fail with scheduler.ErrCycle.
func (n *Node) Tensors(ctx context.Context, ref string, o TensorsOptions) iter.Seq2[Tensor, error] {
	return func(yield func(Tensor, error) bool) {
		f, err := n.startFetch(ctx, ref, o.reading("stream"))
		if err != nil {
			yield(Tensor{}, err)
			return
		}
		// The node may close while the caller holds a tensor, or the caller may panic.
		finish := f.FinishWithSession()
		defer f.Stop(context.Canceled)

		err = read.EachTensor(f, o.selection(), func(t read.Tensor) bool {
			return yield(Tensor{TensorInfo: TensorInfo(t.TensorInfo), Data: t.Data}, nil)
		})
		switch {
		case errors.Is(err, read.ErrStopped):
			f.Stop(context.Canceled)
			_ = finish()
		case err != nil:
			f.Stop(err)
			yield(Tensor{}, finish())
		default:
			_ = finish() // every tensor has been yielded, whatever has become of the session
		}
	}
}

func (o TensorsOptions) selection() read.TensorOptions {
	rules := convert(o.Rules, func(r Rule) plan.Rule { return plan.Rule(r) })
	return read.TensorOptions{Tensors: o.Tensors, Include: o.Include, Rules: rules, InOrder: o.InOrder, MaxSize: o.MaxSize, Warn: o.Warn}
}
