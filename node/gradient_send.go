package node

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/inbox"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/tensorswap"
)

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

// outgoing is a file of gradients, ready to send.
type outgoing struct {
	file      *os.File
	tensors   []model.Tensor
	gradients []wire.Gradient
}

// SendGradients signs and sends each tensor of a model file as a gradient. It
// returns once every recipient has them all on disk; sending again does no harm.
// A recipient takes gradients only from its own Peers.
func (n *Node) SendGradients(ctx context.Context, path string, o SendOptions) (Sent, error) {
	to, err := address.Peers(o.To)
	if len(o.To) == 0 {
		to, err = address.Peers(n.cfg.Peers)
	}
	if err != nil {
		return Sent{}, invalid("%v", err)
	}
	if o.Keep && !slices.ContainsFunc(to, func(p peer.AddrInfo) bool { return p.ID == n.host.ID() }) {
		to = append(to, peer.AddrInfo{ID: n.host.ID()})
	}
	if len(to) == 0 {
		return Sent{}, invalid("there is nobody to send to; name a recipient with --to")
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Sent{}, err
	}
	defer leave()
	job := n.store.Begin()
	defer job.End()
	f, err := os.Open(path)
	if err != nil {
		return Sent{}, err
	}
	defer f.Close()
	out, err := prepareGradients(f, o)
	if err == nil {
		err = out.offerLarge(ctx, path, job)
	}
	if err != nil {
		return Sent{}, fmt.Errorf("send %s: %w", path, err)
	}

	sent := Sent{Tensors: len(out.tensors), Recipients: make([]Delivery, len(to))}
	for _, t := range out.tensors {
		sent.Bytes += t.Size
	}
	failures := make([]error, len(to))
	var wg sync.WaitGroup
	for i, info := range to {
		wg.Go(func() {
			stored, err := n.deliver(ctx, info, out)
			if sent.Recipients[i] = (Delivery{wire.Name(info.ID), stored}); err != nil {
				failures[i] = fmt.Errorf("send to %s: %w", wire.Name(info.ID), err)
			}
		})
	}
	wg.Wait()
	return sent, cmp.Or(failures...)
}

func prepareGradients(f *os.File, o SendOptions) (*outgoing, error) {
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	layout, err := model.Parse(f, info.Size())
	if err != nil {
		return nil, err
	}
	if len(layout.Tensors) == 0 {
		return nil, errors.New("it holds no tensors")
	}
	out := &outgoing{file: f, tensors: layout.Tensors}
	for _, t := range layout.Tensors {
		g := wire.Gradient{
			Round: o.Round, Name: t.Name, Count: len(layout.Tensors), DType: t.DType, Shape: t.Shape,
			LearningRate: o.LearningRate, BatchSize: o.BatchSize, Time: time.Now().UTC(),
		}
		if _, err := inbox.Check(&g); err != nil {
			return nil, invalid("%v", err)
		}
		if t.Encoding != "" {
			return nil, fmt.Errorf("tensor %q is %s; save it as safetensors", t.Name, t.Encoding)
		}
		sum := fnv.New64a()
		if _, err := io.Copy(sum, io.NewSectionReader(f, t.Offset, t.Size)); err != nil {
			return nil, err
		}
		g.Checksum = sum.Sum64()
		out.gradients = append(out.gradients, g)
	}
	return out, nil
}

// offerLarge adds the file in place if a gradient is too large for a message, and
// finds the subtree that tensor-v1 gives that tensor: recipients fetch it by CID.
func (out *outgoing) offerLarge(ctx context.Context, path string, job *blockstore.Job) error {
	if !slices.ContainsFunc(out.tensors, func(t model.Tensor) bool { return t.Size > wire.MaxInlineGradient }) {
		return nil
	}
	imported, err := model.Import(ctx, path, func(b model.Block) error {
		if b.Path == "" {
			return job.Write(b.CID, b.Data)
		}
		return job.Refer(b.CID, b.Data, blockstore.Ref{Path: b.Path, Offset: b.Offset, Skip: b.Skip, Length: b.Length})
	}, model.ImportOptions{})
	for i, t := range out.tensors {
		if err == nil && t.Size > wire.MaxInlineGradient {
			out.gradients[i].Content, err = subtree(job, imported.CID, t)
		}
	}
	return err
}

// subtree returns the node under a file's root that holds exactly t's bytes.
func subtree(job *blockstore.Job, c cid.Cid, t model.Tensor) (cid.Cid, error) {
	for offset := t.Offset; ; {
		block, err := job.Read(c, nil)
		if err != nil {
			return cid.Undef, err
		}
		n, err := dag.Decode(c, block)
		if err != nil || offset == 0 && n.Size == t.Size {
			return c, err
		}
		i := 0
		for ; i < len(n.Links) && offset >= n.Links[i].Size; i++ {
			offset -= n.Links[i].Size
		}
		if i == len(n.Links) {
			return cid.Undef, fmt.Errorf("tensor %q shares its bytes with another; save it as safetensors", t.Name)
		}
		c = n.Links[i].CID
	}
}

func (out *outgoing) data(i int) io.Reader {
	return io.NewSectionReader(out.file, out.tensors[i].Offset, out.tensors[i].Size)
}

func (n *Node) deliver(ctx context.Context, to peer.AddrInfo, out *outgoing) (stored int, err error) {
	if to.ID == n.host.ID() {
		for i := range out.gradients {
			fresh, err := n.inbox.Put(n.ID(), &out.gradients[i], func() (io.ReadCloser, error) { return io.NopCloser(out.data(i)), ctx.Err() })
			if err != nil {
				return stored, err
			}
			if fresh {
				stored++
			}
		}
		return stored, nil
	}
	s, err := n.host.OpenStream(ctx, to, []protocol.ID{tensorswap.Protocol})
	if err != nil {
		return 0, err
	}
	return n.tensorswap.SendGradients(ctx, s, func(yield func(*wire.Gradient, error) bool) {
		for i, g := range out.gradients {
			var err error
			if !g.Content.Defined() {
				g.Data = make([]byte, out.tensors[i].Size)
				_, err = io.ReadFull(out.data(i), g.Data)
			}
			if !yield(&g, err) {
				return
			}
		}
	})
}

// gradientInbox takes the gradients that arrive on the wire.
type gradientInbox struct {
	n     *Node
	named []peer.AddrInfo
}

func (b gradientInbox) Put(from peer.ID, g *wire.Gradient) (bool, error) {
	if !slices.ContainsFunc(b.named, func(p peer.AddrInfo) bool { return p.ID == from }) {
		return false, fmt.Errorf("it takes gradients only from the peers that it names; start it with --peer /p2p/%s", from)
	}
	ctx, leave, err := b.n.enter(context.Background())
	if err != nil {
		return false, err
	}
	defer leave()
	return b.n.inbox.Put(from.String(), g, func() (io.ReadCloser, error) {
		if !g.Content.Defined() {
			return io.NopCloser(bytes.NewReader(g.Data)), nil
		}
		return b.n.Open(ctx, g.Content.String(), FetchOptions{From: []string{"/p2p/" + from.String()}, Priority: new(scheduler.High)})
	})
}
