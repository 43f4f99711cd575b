package node_test

import (
	"encoding/binary"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
)

func floats(name string, count int, value float32) synth.Tensor {
	element := binary.LittleEndian.AppendUint32(nil, math.Float32bits(value))
	return synth.Tensor{Name: name, DType: "F32", Shape: []int64{int64(count)}, Data: slices.Repeat(element, count)}
}

func send(t *testing.T, from, to *node.Node, round string, batch uint64, tensors ...synth.Tensor) (node.Sent, error) {
	path := tree{"": synth.Safetensors(tensors...)}.write(t)
	return from.SendGradients(t.Context(), path, node.SendOptions{Round: round, BatchSize: batch, To: to.Addrs()})
}

func trusting(peers ...*node.Node) func(*node.Config) {
	return func(c *node.Config) {
		for _, p := range peers {
			c.Peers = append(c.Peers, "/p2p/"+p.ID())
		}
	}
}

func TestGradientsCountOnceSurviveARestartAndAverageByBatchSize(t *testing.T) {
	t.Parallel()
	const large = 5 * mib / 4 // more than a frame
	a, b, repo := newNode(t), newNode(t), t.TempDir()
	start := func() *node.Node { return newNode(t, trusting(a, b), func(c *node.Config) { c.Repo = repo }) }
	n := start()
	for _, fresh := range []int{2, 0} {
		if sent := must(send(t, a, n, "7", 1, floats("small", 3, 1), floats("large", large, -8))); sent.Recipients[0].Stored != fresh {
			t.Errorf("%+v, want %d stored", sent, fresh)
		}
		must(0, n.Close())
		n = start()
	}
	_, err := send(t, a, n, "7", 1, floats("small", 3, 2), floats("large", large, -8))
	wantError(t, err, `already has a different "small"`)

	o := node.AggregateOptions{Output: filepath.Join(t.TempDir(), "mean"), Senders: 2, Timeout: 50 * time.Millisecond, Remove: true}
	if _, err := n.Aggregate(t.Context(), "7", o); !errors.Is(err, node.ErrUnavailable) {
		t.Errorf("with one of two senders: %v", err)
	}
	o.Timeout = time.Minute
	sent := make(chan error)
	go func() {
		_, err := send(t, b, n, "7", 3, floats("large", large, 4), floats("small", 3, 2))
		sent <- err
	}()
	mean := must(n.Aggregate(t.Context(), "7", o))
	must(0, <-sent)
	got := tensorsOf(t, must(os.ReadFile(mean.Path)))
	if !slices.Equal(got["small"], floats("", 3, 1.75).Data) || !slices.Equal(got["large"], floats("", large, 1).Data) || len(must(n.Gradients(""))) > 0 {
		t.Errorf("the mean is wrong, or the round is still there: %+v", mean)
	}
}

func TestBadGradientsAreRefusedByName(t *testing.T) {
	t.Parallel()
	a, b := newNode(t), newNode(t)
	n := newNode(t, trusting(a, b), func(c *node.Config) { c.GradientInbox = mib })
	_, err := send(t, newNode(t), n, "1", 1, floats("w", 2, 1))
	wantError(t, err, "only from the peers that it names")

	for want, other := range map[string]synth.Tensor{
		`tensor "w" from ` + b.ID() + ` has NaN`: floats("w", 2, float32(math.NaN())),
		`tensor "w" has the shape [`:             floats("w", 3, 1),
		` did not`:                               floats("v", 2, 1),
	} {
		must(send(t, a, n, "1", 1, floats("w", 2, 1)))
		must(send(t, b, n, "1", 1, other))
		dir := t.TempDir()
		_, err := n.Aggregate(t.Context(), "1", node.AggregateOptions{Output: filepath.Join(dir, "mean")})
		wantError(t, err, want)
		if len(must(os.ReadDir(dir))) > 0 {
			t.Error("it left an output")
		}
		must(n.RemoveGradients("1", b.ID()))
	}

	// A sender whose tensors do not all fit is left out, and said to be.
	_, err = send(t, b, n, "1", 1, floats("w", 2, 9), floats("huge", mib, 1))
	wantError(t, err, "inbox is full")
	mean := must(n.Aggregate(t.Context(), "1", node.AggregateOptions{Output: filepath.Join(t.TempDir(), "mean")}))
	if len(mean.Senders) != 1 || len(mean.Partial) != 1 || mean.Partial[0].Sender != b.ID() {
		t.Errorf("%+v", mean)
	}
}
