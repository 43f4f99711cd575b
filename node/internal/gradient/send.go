package gradient

import (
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
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/gradient/inbox"
	"github.com/tensorswap/tswap/node/internal/ingest"
	"github.com/tensorswap/tswap/tensorswap"
)

// SendOptions is node.SendOptions.
type SendOptions struct {
	Round        string
	BatchSize    uint64
	LearningRate float64
	To           []string
	Keep         bool
}

// Sent is what Send did.
type Sent struct {
	Tensors    int
	Bytes      int64
	Recipients []Delivery
}

// Delivery is node.Delivery.
type Delivery struct {
	ID     string
	Stored int
}

// Send sends each tensor of the model file at path as a gradient, and returns once every
// recipient has answered. Its error is that of the first recipient that failed.
func (x *Exchange) Send(ctx context.Context, path string, o SendOptions) (Sent, error) {
	recipients, err := x.recipients(o)
	if err != nil {
		return Sent{}, err
	}
	file, err := os.Open(path)
	if err != nil {
		return Sent{}, err
	}
	defer file.Close()
	job := x.fetcher.Store.Begin()
	defer job.End()
	out, err := prepare(file, o)
	if err == nil {
		err = out.offerLarge(ctx, job)
	}
	if err != nil {
		return Sent{}, fmt.Errorf("send %s: %w", path, err)
	}

	sent := Sent{Tensors: len(out.tensors), Recipients: make([]Delivery, len(recipients))}
	for _, t := range out.tensors {
		sent.Bytes += t.Size
	}
	failures := make([]error, len(recipients))
	var senders sync.WaitGroup
	for i, to := range recipients {
		senders.Go(func() {
			stored, err := x.deliver(ctx, to, out)
			sent.Recipients[i] = Delivery{ID: wire.Name(to.ID), Stored: stored}
			if err != nil {
				failures[i] = fmt.Errorf("send to %s: %w", wire.Name(to.ID), err)
			}
		})
	}
	senders.Wait()
	return sent, cmp.Or(failures...)
}

func (x *Exchange) recipients(o SendOptions) ([]peer.AddrInfo, error) {
	to, err := address.Peers(o.To)
	if err != nil {
		return nil, failure.Invalid("%v", err)
	}
	if len(o.To) == 0 {
		to = slices.Clone(x.net.Config.Named)
	}
	self := x.net.Host.ID()
	if o.Keep && !slices.ContainsFunc(to, func(p peer.AddrInfo) bool { return p.ID == self }) {
		to = append(to, peer.AddrInfo{ID: self})
	}
	if len(to) == 0 {
		return nil, failure.Invalid("there is nobody to send to; name a recipient with --to")
	}
	return to, nil
}

// outgoing is a file of gradients, ready to send.
type outgoing struct {
	file      *os.File
	tensors   []model.Tensor
	gradients []wire.Gradient // one for each tensor, without its data
}

func prepare(file *os.File, o SendOptions) (*outgoing, error) {
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	layout, err := model.Parse(file, info.Size())
	if err != nil {
		return nil, err
	}
	if len(layout.Tensors) == 0 {
		return nil, errors.New("it holds no tensors")
	}
	out := &outgoing{file: file, tensors: layout.Tensors}
	for i, t := range layout.Tensors {
		g := wire.Gradient{
			Round: o.Round, Name: t.Name, Count: len(layout.Tensors), DType: t.DType, Shape: t.Shape,
			LearningRate: o.LearningRate, BatchSize: o.BatchSize, Time: time.Now().UTC(),
		}
		if _, err := inbox.Check(&g); err != nil {
			return nil, failure.Invalid("%v", err)
		}
		if t.Encoding != "" {
			return nil, fmt.Errorf("tensor %q is %s; save it as safetensors", t.Name, t.Encoding)
		}
		sum := fnv.New64a()
		if _, err := io.Copy(sum, out.data(i)); err != nil {
			return nil, err
		}
		g.Checksum = sum.Sum64()
		out.gradients = append(out.gradients, g)
	}
	return out, nil
}

func (out *outgoing) data(i int) io.Reader {
	return io.NewSectionReader(out.file, out.tensors[i].Offset, out.tensors[i].Size)
}

func tooLargeForMessage(t model.Tensor) bool { return t.Size > wire.MaxInlineGradient }

// offerLarge adds the file in place if a gradient is too large for a message, and gives
// each such gradient the CID of its tensor's subtree, by which recipients fetch it.
func (out *outgoing) offerLarge(ctx context.Context, job *blockstore.Job) error {
	if !slices.ContainsFunc(out.tensors, tooLargeForMessage) {
		return nil
	}
	put := func(b model.Block) error { return ingest.InPlace(job, b) }
	imported, err := model.Import(ctx, out.file.Name(), put, model.ImportOptions{})
	if err != nil {
		return err
	}
	for i, t := range out.tensors {
		if !tooLargeForMessage(t) {
			continue
		}
		out.gradients[i].Content, err = subtree(job, imported.CID, t)
		if err != nil {
			return err
		}
	}
	return nil
}

// subtree returns the block under a file's root that leads to exactly t's bytes.
func subtree(job *blockstore.Job, root cid.Cid, t model.Tensor) (cid.Cid, error) {
	c, offset := root, t.Offset
	for {
		block, err := job.Read(c, nil)
		if err != nil {
			return cid.Undef, err
		}
		node, err := dag.Decode(c, block)
		if err != nil {
			return cid.Undef, err
		}
		if offset == 0 && node.Size == t.Size {
			return c, nil
		}
		links := node.Links
		for len(links) > 0 && offset >= links[0].Size {
			offset -= links[0].Size
			links = links[1:]
		}
		if len(links) == 0 {
			return cid.Undef, fmt.Errorf("tensor %q shares its bytes with another; save it as safetensors", t.Name)
		}
		c = links[0].CID
	}
}

// deliver returns how many of the gradients the recipient did not hold already.
func (x *Exchange) deliver(ctx context.Context, to peer.AddrInfo, out *outgoing) (stored int, err error) {
	if to.ID == x.net.Host.ID() {
		return x.deliverToSelf(ctx, out)
	}
	stream, err := x.net.Host.OpenStream(ctx, to, []protocol.ID{tensorswap.Protocol})
	if err != nil {
		return 0, err
	}
	return x.net.TensorSwap.SendGradients(ctx, stream, out.messages)
}

// messages yields each gradient, with its data unless that goes by CID.
func (out *outgoing) messages(yield func(*wire.Gradient, error) bool) {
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
}

func (x *Exchange) deliverToSelf(ctx context.Context, out *outgoing) (stored int, err error) {
	for i := range out.gradients {
		open := func() (io.ReadCloser, error) { return io.NopCloser(out.data(i)), ctx.Err() }
		fresh, err := x.inbox.Put(x.net.Host.ID().String(), &out.gradients[i], open)
		if err != nil {
			return stored, err
		}
		if fresh {
			stored++
		}
	}
	return stored, nil
}
