package node_test

import (
	"context"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/tensorswap"
)

// blocks is a DAG in memory.
type blocks struct {
	root cid.Cid
	data map[cid.Cid][]byte
}

func importBlocks(t testing.TB, files tree, profile model.Profile) blocks {
	t.Helper()
	b, mu := blocks{data: map[cid.Cid][]byte{}}, new(sync.Mutex)
	b.root = must(model.Import(t.Context(), files.write(t), func(block model.Block) error {
		mu.Lock()
		defer mu.Unlock()
		b.data[block.CID] = slices.Clone(block.Data)
		return nil
	}, model.ImportOptions{Profile: profile})).CID
	return b
}

func (b blocks) ref() string { return b.root.String() }

// without returns the DAG less the leaves that drop picks.
func (b blocks) without(drop func(cid.Cid) bool) blocks {
	b.data = maps.Clone(b.data)
	maps.DeleteFunc(b.data, func(c cid.Cid, _ []byte) bool { return c.Type() == cid.Raw && drop(c) })
	return b
}

// script says how a puppet behaves. The zero value is an honest TensorSwap seeder.
type script struct {
	bitswap bool
	rate    int64
	// read, if not nil, is called with the nth block about to be sent, from 1, and
	// returns what to send in its place: nil to refuse it after all.
	read func(p *puppet, n int, c cid.Cid, block []byte) []byte
}

// puppet is a real libp2p host with the real wires and provider, over a store
// that a test scripts. It records what it is asked.
type puppet struct {
	script
	blocks
	host     host.Host
	provider *provider.Provider
	// thaw is closed when the test ends, or earlier by melt.
	thaw chan struct{}
	melt func()

	mu      sync.Mutex
	wanted  []wire.Request
	tensors []*wire.Tensor
	sent    []cid.Cid
	cancels int
}

func newHost(t testing.TB) host.Host {
	h := must(libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableMetrics()))
	t.Cleanup(func() { h.Close() })
	return h
}

func newPuppet(t testing.TB, b blocks, s script) *puppet {
	p := &puppet{script: s, blocks: b, host: newHost(t), thaw: make(chan struct{})}
	p.melt = sync.OnceFunc(func() { close(p.thaw) })
	log := slog.New(slog.DiscardHandler)
	p.provider = provider.New(provider.Config{
		Store: p, Peers: new(peerscore.Table), UploadLimit: s.rate, Log: log,
		PeerLimit: func(peer.ID, ma.Multiaddr) int64 { return 0 },
		Addrs:     func(peer.ID) []ma.Multiaddr { return nil },
	})
	if s.bitswap {
		t.Cleanup(bitswap.New(p.host, bitswap.Config{Server: p, Receiver: deaf{}, Log: log}).Close)
	} else {
		t.Cleanup(tensorswap.New(p.host, tensorswap.Config{Server: p, Receiver: deaf{}, Log: log}).Close)
	}
	t.Cleanup(p.melt)
	return p
}

func (p *puppet) ID() string      { return p.host.ID().String() }
func (p *puppet) Addrs() []string { return []string{p.host.Addrs()[0].String() + "/p2p/" + p.ID()} }

func (p *puppet) Has(_ context.Context, c cid.Cid) (bool, error) {
	_, ok := p.data[c]
	return ok, nil
}

func (p *puppet) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	block := p.data[c]
	p.mu.Lock()
	p.sent = append(p.sent, c)
	n := len(p.sent)
	p.mu.Unlock()
	if p.read != nil {
		block = p.read(p, n, c, slices.Clone(block))
	}
	if block == nil {
		return nil, blockstore.ErrNotFound
	}
	return append(alloc(len(block))[:0], block...), nil
}

// log returns copies of what the puppet has been asked for and has read.
func (p *puppet) log() (wanted []wire.Request, sent []cid.Cid) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.Clone(p.wanted), slices.Clone(p.sent)
}

func (p *puppet) reads() int {
	_, sent := p.log()
	return len(sent)
}

func (p *puppet) Open(id peer.ID, remote ma.Multiaddr) wire.Queue {
	return &recording{p.provider.Open(id, remote), p}
}

type recording struct {
	wire.Queue
	p *puppet
}

func (q *recording) record(f func()) {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	f()
}

func (q *recording) Want(r wire.Request) bool {
	defer q.record(func() { q.p.wanted = append(q.p.wanted, r) })
	return q.Queue.Want(r)
}

func (q *recording) Cancel(c cid.Cid) {
	defer q.record(func() { q.p.cancels++ })
	q.Queue.Cancel(c)
}

func (q *recording) Describe(t *wire.Tensor) error {
	q.record(func() { q.p.tensors = append(q.p.tensors, t) })
	return q.Queue.Describe(t)
}

// freezeAt scripts a peer that stops at its nth block until it is melted.
func freezeAt(at int) script {
	return script{read: func(p *puppet, n int, _ cid.Cid, block []byte) []byte {
		if n >= at {
			<-p.thaw
		}
		return block
	}}
}

// deaf is a wire.Receiver for a peer that asks for nothing.
type deaf struct{}

func (deaf) Meter(_ peer.ID, r io.Reader) io.Reader { return r }
func (deaf) Block(peer.ID, wire.Block)              {}
func (deaf) Presence(peer.ID, cid.Cid, bool)        {}
func (deaf) News(peer.ID, wire.News)                {}
func (deaf) Throttled(peer.ID, int64)               {}
func (deaf) Broken(peer.ID, wire.Link, error)       {}

// cable is a TCP relay to a peer that a test can cut and mend.
type cable struct {
	addr  string
	isCut atomic.Bool

	mu    sync.Mutex
	conns []net.Conn
}

func newCable(t testing.TB, to addressed) *cable {
	info := must(peer.AddrInfoFromString(to.Addrs()[0]))
	target := must(manet.ToNetAddr(info.Addrs[0])).String()
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	c := &cable{addr: must(manet.FromNetAddr(l.Addr())).String() + "/p2p/" + info.ID.String()}
	t.Cleanup(func() { l.Close(); c.cut() })
	go func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			c.mu.Lock()
			if far, err := net.Dial("tcp", target); err != nil {
				near.Close()
			} else if c.isCut.Load() {
				near.Close()
				far.Close()
			} else {
				c.conns = append(c.conns, near, far)
				go func() { _, _ = io.Copy(near, far) }()
				go func() { _, _ = io.Copy(far, near) }()
			}
			c.mu.Unlock()
		}
	}()
	return c
}

func (c *cable) Addrs() []string { return []string{c.addr} }

func (c *cable) cut() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.isCut.Store(true)
	for _, conn := range c.conns {
		conn.Close()
	}
}
