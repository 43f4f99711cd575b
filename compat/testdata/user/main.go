// Command user uses the public signatures that expose tswap's internal types, as a
// program outside the module can: it never names such a type, but infers it. It is
// compiled against every release and the tree, and is not run.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

func main() {}

// fresh returns a new value of the type that p points to.
func fresh[T any](*T) *T { return new(T) }

// argument returns the zero value of the type that f takes.
func argument[T, R any](func(T) R) (zero T) { return zero }

// join passes values from one package's signatures to another's.
func join(h host.Host, cfg session.Config) *session.Exchange {
	var fast *tensorswap.Wire
	cfg.Dial = dialer(h, fast.Link)
	exchange := session.NewExchange(cfg)
	fast = tensorswap.New(h, tensorswap.Config{Server: cfg.Provider, Receiver: exchange.Receiver(), Inbox: newInbox(fast.SendGradients)})
	plain := bitswap.New(h, bitswap.Config{Server: newServer(cfg.Provider.Open), Receiver: exchange.Receiver()})
	cfg.Dial = dialer(h, plain.Link)
	return exchange
}

func dialer[L any](h host.Host, link func(network.Stream) L) func(context.Context, peer.AddrInfo) (L, error) {
	return func(ctx context.Context, to peer.AddrInfo) (L, error) {
		s, err := h.NewStream(ctx, to.ID, tensorswap.Protocol)
		return link(s), err
	}
}

// The types below implement the internal interfaces, so a new method breaks them.

type server[Q any] struct{ open func(peer.ID, ma.Multiaddr) Q }

func newServer[Q any](open func(peer.ID, ma.Multiaddr) Q) server[Q] { return server[Q]{open} }

func (s server[Q]) Open(id peer.ID, remote ma.Multiaddr) Q { return s.open(id, remote) }

type inbox[G any] struct{}

func newInbox[G any](func(context.Context, network.Stream, iter.Seq2[*G, error]) (int, error)) inbox[G] {
	return inbox[G]{}
}

func (inbox[G]) Put(peer.ID, *G) (bool, error) { return true, nil }

type link[W any] struct{}

func newLink[W any](func([]W, []cid.Cid)) (link[W], W) { return link[W]{}, *new(W) }

func (link[W]) Protocol() string    { return "/example/1" }
func (link[W]) Explicit() bool      { return true }
func (link[W]) Send([]W, []cid.Cid) {}
func (link[W]) Close()              {}

type receiver[B, N, L any] struct{}

func newReceiver[B, N, L any](func(peer.ID, B), func(peer.ID, N), func(peer.ID, L, error)) (receiver[B, N, L], B, N) {
	return receiver[B, N, L]{}, *new(B), *new(N)
}

func (receiver[B, N, L]) Meter(_ peer.ID, r io.Reader) io.Reader { return r }
func (receiver[B, N, L]) Block(peer.ID, B)                       {}
func (receiver[B, N, L]) Presence(peer.ID, cid.Cid, bool)        {}
func (receiver[B, N, L]) News(peer.ID, N)                        {}
func (receiver[B, N, L]) Throttled(peer.ID, int64)               {}
func (receiver[B, N, L]) Broken(peer.ID, L, error)               {}

func ask(w *bitswap.Wire, s network.Stream, c cid.Cid) {
	l := w.Link(s)
	own, want := newLink(l.Send)
	want.CID, want.Base, want.Probe, want.Urgency = c, c, true, scheduler.Urgency{}
	want.Tensor = describe(c).Tensor
	l.Send(listOf(want), []cid.Cid{c})
	fmt.Println(l.Protocol(), l.Explicit())
	l.Close()
	l = own
	l.Close()
}

func listOf[T any](items ...T) []T { return items }

func describe(c cid.Cid) (span session.Span) {
	t := fresh(span.Tensor)
	t.ID, t.DType, t.Shape, t.Size, t.After, t.Urgency = "w", "F32", []int64{4}, 16, []string{"v"}, span.Urgency
	t.Chunks = grow(t.Chunks)
	chunk := &t.Chunks[0]
	chunk.CID, chunk.Offset, chunk.Size, chunk.Received = c, 0, t.Size, false
	span.Tensor = t
	return span
}

func grow[T any](list []T) []T { return append(list, *new(T)) }

func answer(x *session.Exchange, from peer.ID, c cid.Cid) tensorswap.Config {
	r := x.Receiver()
	own, block, news := newReceiver(r.Block, r.News, r.Broken)
	block.CID, block.Prefix, block.Base, block.Data = c, c.Prefix(), cid.Undef, []byte("weights")
	block.Encoding, block.Size, block.WireSize = uint8(0), len(block.Data), len(block.Data)
	r.Block(from, block)
	news.Root, news.Fetching, news.Have, news.Claimed, news.Peers = c, new(true), []cid.Cid{c}, []cid.Cid{c}, []peer.AddrInfo{{ID: from}}
	r.News(from, news)
	r.Presence(from, c, true)
	r.Throttled(from, 1000)
	r.Broken(from, nil, errors.New("gone"))
	return tensorswap.Config{Receiver: own}
}

func serve(cfg session.Config, id peer.ID, c cid.Cid) error {
	p := cfg.Provider
	fetch, others := p.Fetching(c, func(peer.ID) {})
	fetch.Claim(c)
	fetch.Have(c)
	fetch.End()
	p.Stored(c)
	blocks, bytes := p.Sent()
	fmt.Println(len(others), blocks+bytes+p.Loads()[id].Throttled, p.Loads()[id].Wants)

	q := p.Open(id, nil)
	defer q.Close()
	request := argument(q.Want)
	request.CID, request.DontHave, request.Linger, request.Patience = c, true, true, time.Second
	q.Join(c, q.Want(request))
	q.Hold(false)
	reply, ok := q.Next(true)
	fmt.Fprintln(q.Meter(io.Discard), int(reply.Kind), reply.CID, reply.Data, reply.Base, reply.BaseData, reply.News.Root, reply.Rate)
	q.Done(reply, ok)
	q.Cancel(c)
	q.Leave(c)
	q.Clear()
	return q.Describe(describe(c).Tensor)
}

func sendGradient(ctx context.Context, w *tensorswap.Wire, s network.Stream) (int, error) {
	g := gradientOf(newInbox(w.SendGradients))
	g.Round, g.Name, g.Count, g.DType, g.Shape = "1", "w", 1, "F32", []int64{4}
	g.Checksum, g.LearningRate, g.BatchSize, g.Time = uint64(0), 0.1, uint64(8), time.Now()
	g.Data, g.Content = make([]byte, 16), cid.Undef
	return w.SendGradients(ctx, s, only(g))
}

func gradientOf[G any](inbox[G]) *G { return new(G) }

func only[T any](v T) iter.Seq2[T, error] { return func(yield func(T, error) bool) { yield(v, nil) } }

func walk(s *session.Session, root session.Entry) error {
	tree := session.Tree{Visit: func(e session.Entry) error {
		fmt.Println(e.Node.Kind.String(), e.Node.Size, e.Node.Data, e.Node.Skip)
		for _, l := range e.Node.Links {
			fmt.Println(l.Name, l.CID, l.Tsize, l.Size, l.Shard)
		}
		return nil
	}}
	config, _ := root.Node.Find("config.json", 0)
	tree.Want = allBut(config)
	return s.Walk(root, tree)
}

func allBut[L comparable](unwanted L) func(string, L) bool {
	return func(_ string, l L) bool { return l != unwanted }
}
