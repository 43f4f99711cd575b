package session

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
)

// The simulation runs the real exchange, scheduler, peer table and provider in
// virtual time. Only the wire is made up: a block is a few real bytes that cost a
// mebibyte of its sender's uplink.
var fleetBlocks = flag.Int("fleet.blocks", 32, "the simulated model's size in MiB")

const (
	fleetSize   = 200
	fleetUplink = 125e6 // 1 Gbit/s, the origin's too
	fleetDelay  = 5 * time.Millisecond
	fleetBlock  = 1 << 20
)

type memory struct {
	blocks  sync.Map
	onWrite func(cid.Cid)
}

func (m *memory) Has(c cid.Cid) (bool, error) {
	_, ok := m.blocks.Load(c)
	return ok, nil
}

func (m *memory) Lacks(c cid.Cid) bool {
	_, ok := m.blocks.Load(c)
	return !ok
}

func (m *memory) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	block, ok := m.blocks.Load(c)
	if !ok {
		return nil, blockstore.ErrNotFound
	}
	return append(alloc(len(block.(string)))[:0], block.(string)...), nil
}

func (m *memory) Write(c cid.Cid, block []byte) error {
	m.blocks.Store(c, string(block))
	m.onWrite(c)
	return nil
}

type served struct{ *memory }

func (s served) Has(_ context.Context, c cid.Cid) (bool, error) { return s.memory.Has(c) }

type simNode struct {
	id       peer.ID
	store    memory
	provider *provider.Provider
	x        *Exchange
	sent     atomic.Int64
}

func (n *simNode) info() peer.AddrInfo { return peer.AddrInfo{ID: n.id, Addrs: simAddrs} }

var simAddrs = []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")}

func newFleet(size int) []*simNode {
	nodes, byID := make([]*simNode, size), map[peer.ID]*simNode{}
	for i := range nodes {
		n, peers := &simNode{id: peer.ID(fmt.Sprint(i))}, new(peerscore.Table)
		n.provider = provider.New(provider.Config{
			Store: served{&n.store}, Peers: peers, UploadLimit: fleetUplink, Log: slog.New(slog.DiscardHandler),
			PeerLimit: func(peer.ID, ma.Multiaddr) int64 { return 0 },
			Addrs:     func(peer.ID) []ma.Multiaddr { return simAddrs },
		})
		n.store.onWrite = n.provider.Stored
		n.x = NewExchange(Config{Peers: peers, Provider: n.provider, Dial: func(_ context.Context, to peer.AddrInfo) (wire.Link, error) {
			time.Sleep(6 * fleetDelay) // three round trips
			return newSimLink(n, byID[to.ID]), nil
		}})
		nodes[i], byID[n.id] = n, n
	}
	return nodes
}

// delayed runs functions in order, each fleetDelay after it was posted.
type delayed struct {
	mu      sync.Mutex
	pending []func()
	due     []time.Time
}

func (d *delayed) post(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.pending, d.due = append(d.pending, f), append(d.due, time.Now().Add(fleetDelay))
	if len(d.pending) == 1 {
		go d.run()
	}
}

func (d *delayed) run() {
	for more := true; more; {
		d.mu.Lock()
		f, due := d.pending[0], d.due[0]
		d.mu.Unlock()
		time.Sleep(time.Until(due))
		f()
		d.mu.Lock()
		d.pending, d.due = d.pending[1:], d.due[1:]
		more = len(d.pending) > 0
		d.mu.Unlock()
	}
}

type simLink struct {
	queue    wire.Queue
	up, down delayed
}

// flowing shows the requester that bytes are on their way.
type flowing struct{ io.Reader }

func (f flowing) Write(b []byte) (int, error) { return f.Read(b) }

type endless struct{}

func (endless) Read(b []byte) (int, error) { return len(b), nil }

var mebibyte = make([]byte, fleetBlock)

func newSimLink(requester, server *simNode) *simLink {
	l, to := &simLink{queue: server.provider.Open(requester.id, nil)}, requester.x.Receiver()
	uplink := l.queue.Meter(flowing{to.Meter(server.id, endless{})})
	go func() {
		for r, ok := l.queue.Next(true); ok; r, ok = l.queue.Next(true) {
			switch r.Kind {
			case wire.ReplyBlock:
				_, err := uplink.Write(mebibyte)
				b := wire.Block{CID: r.CID, Data: slices.Clone(r.Data), Size: fleetBlock}
				l.queue.Done(r, true)
				if err == nil {
					server.sent.Add(1)
					l.down.post(func() { to.Block(server.id, b) })
				}
			case wire.ReplyNews:
				l.down.post(func() { to.News(server.id, *r.News) })
			default:
				l.down.post(func() { to.Presence(server.id, r.CID, false) })
			}
		}
	}()
	return l
}

func (*simLink) Protocol() string { return "simulated" }
func (*simLink) Explicit() bool   { return true }
func (l *simLink) Close()         { l.queue.Close() }
func (l *simLink) Join(root cid.Cid, fetching bool) {
	l.up.post(func() { l.queue.Join(root, fetching) })
}
func (l *simLink) Leave(root cid.Cid) { l.up.post(func() { l.queue.Leave(root) }) }

func (l *simLink) Send(wants []wire.Want, cancels []cid.Cid) {
	wants, cancels = slices.Clone(wants), slices.Clone(cancels)
	l.up.post(func() {
		for _, c := range cancels {
			l.queue.Cancel(c)
		}
		for _, w := range wants {
			l.queue.Want(wire.Request{Want: w, DontHave: true})
		}
	})
}

func (n *simNode) fetch(origin *simNode, blocks []cid.Cid) error {
	s := n.x.Start(context.Background(), Options{Root: blocks[0], Store: &n.store, Peers: []peer.AddrInfo{origin.info()}, Seeds: true})
	time.Sleep(10 * fleetDelay) // for the root and the header
	c := s.newCrawl()
	for _, block := range blocks {
		c.follow(dag.Link{CID: block, Tsize: fleetBlock}, func(req *request) {
			req.handle = func(data []byte) error { return n.store.Write(block, data) }
		})
	}
	err := c.run()
	s.End(err)
	return err
}

func TestASimulatedFleetSparesItsOrigin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		nodes := newFleet(1 + fleetSize)
		origin, fetchers := nodes[0], nodes[1:]
		blocks := make([]cid.Cid, *fleetBlocks)
		for i := range blocks {
			data := fmt.Append(nil, "block ", i)
			sum, _ := multihash.Sum(data, multihash.SHA2_256, -1)
			blocks[i] = cid.NewCidV1(cid.Raw, sum)
			_ = origin.store.Write(blocks[i], data)
		}
		start, took := time.Now(), make([]time.Duration, len(fetchers))
		var wg sync.WaitGroup
		for i, n := range fetchers {
			wg.Go(func() {
				if err := n.fetch(origin, blocks); err != nil {
					t.Error(err)
				}
				took[i] = time.Since(start)
			})
		}
		wg.Wait()
		var sent int64
		for _, n := range nodes {
			n.x.Close()
			sent += n.sent.Load()
		}
		time.Sleep(time.Second) // for what is still on the wires

		slices.Sort(took)
		one := time.Duration(float64(len(blocks)) * fleetBlock / fleetUplink * float64(time.Second))
		copies, last := float64(origin.sent.Load())/float64(len(blocks)), took[len(took)-1]
		t.Logf("%d nodes, %d MiB: the origin sent %.2f copies; done after %v (first), %v (median), %v (last); one copy takes %v; %.1f%% duplicates",
			fleetSize, len(blocks), copies, took[0].Round(time.Millisecond), took[len(took)/2].Round(time.Millisecond), last.Round(time.Millisecond),
			one.Round(time.Millisecond), 100*float64(sent)/float64(fleetSize*len(blocks))-100)
		// Alone, the origin would send 200 copies, in 200 times the time of one.
		if copies > fleetSize/10 || last > one*fleetSize/10 {
			t.Error("the fleet did not feed itself")
		}
	})
}
