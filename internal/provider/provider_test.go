package provider

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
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
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
)

// names is a store in which a block's bytes are its name.
type names struct{ sync.Map }

func id(name string) cid.Cid {
	sum, _ := multihash.Sum([]byte(name), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, sum)
}

func (s *names) put(name string) cid.Cid {
	s.Store(id(name), name)
	return id(name)
}

func (s *names) Has(_ context.Context, c cid.Cid) (bool, error) {
	_, ok := s.Load(c)
	return ok, nil
}

func (s *names) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	name, ok := s.Load(c)
	if !ok {
		return nil, blockstore.ErrNotFound
	}
	return append(alloc(len(name.(string)))[:0], name.(string)...), nil
}

func newProvider(upload int64) (*Provider, *names) {
	store := new(names)
	return New(Config{
		Store: store, Peers: new(peerscore.Table), UploadLimit: upload, Log: slog.New(slog.DiscardHandler),
		PeerLimit: func(id peer.ID, _ ma.Multiaddr) int64 { return map[peer.ID]int64{"stranger": 10e6}[id] },
		Addrs:     func(peer.ID) []ma.Multiaddr { return []ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/1")} },
	}), store
}

func request(c cid.Cid, u scheduler.Urgency) wire.Request {
	return wire.Request{Want: wire.Want{CID: c, Urgency: u}, DontHave: true}
}

// drain returns the replies that are ready: a block as its name.
func drain(q wire.Queue) (all []string) {
	for r, ok := q.Next(false); ok; r, ok = q.Next(false) {
		all = append(all, map[wire.ReplyKind]string{
			wire.ReplyBlock: string(r.Data), wire.ReplyHave: "have", wire.ReplyDontHave: "dont-have", wire.ReplyThrottled: "throttled",
		}[r.Kind])
		q.Done(r, true)
	}
	return all
}

func wantReplies(t *testing.T, q wire.Queue, want string) {
	t.Helper()
	if got := strings.Join(drain(q), " "); got != want {
		t.Errorf("replies: %q, want %q", got, want)
	}
}

func TestWantsAreServedByPriorityOnceEachUnlessCancelled(t *testing.T) {
	p, store := newProvider(0)
	q := p.Open("a", nil)
	for i, name := range []string{"low", "first", "second", "first", "cancelled", "high"} {
		q.Want(request(store.put(name), scheduler.Urgency{Priority: []int32{0, 100, 100, 100, 300, 200}[i]}))
	}
	q.Cancel(id("cancelled"))
	wantReplies(t, q, "high first second low")
	if sent := p.cfg.Peers.Status("a", time.Now()).Sent; sent != int64(len("highfirstsecondlow")) {
		t.Errorf("the ledger has %d bytes", sent)
	}
}

// The wants arrive in the worst order, and the metadata alone must mend it.
func TestDependenciesAreServedFirst(t *testing.T) {
	for name, c := range map[string]struct {
		priorities [4]int32 // of D, B, C and A
		want       string
	}{
		"the draft's example":         {[4]int32{0, 100, 100, 200}, "A0 A1 C0 C1 B0 B1 D0 D1"},
		"an urgent task lifts others": {[4]int32{300, 100, 0, 0}, "A0 A1 C0 C1 D0 D1 B0 B1"},
	} {
		p, store := newProvider(0)
		q := p.Open("a", nil)
		for i, tensor := range []string{"D", "B", "C", "A"} {
			d := &wire.Tensor{ID: tensor, Urgency: scheduler.Urgency{Priority: c.priorities[i]}}
			d.After = map[string][]string{"D": {"C"}, "B": {"A"}, "C": {"A"}}[tensor]
			d.Chunks = []wire.Chunk{{CID: store.put(tensor + "0")}, {CID: store.put(tensor + "1")}}
			if err := q.Describe(d); err != nil {
				t.Fatal(err)
			}
			for _, chunk := range d.Chunks {
				q.Want(request(chunk.CID, scheduler.Urgency{}))
			}
		}
		if err := q.Describe(&wire.Tensor{ID: "A", After: []string{"D"}}); !errors.Is(err, scheduler.ErrCycle) {
			t.Errorf("%s: a cycle gave %v", name, err)
		}
		wantReplies(t, q, c.want)
	}
}

func TestAMissingBlockIsRefusedOrAwaited(t *testing.T) {
	p, store := newProvider(0)
	q := p.Open("a", nil)
	q.Want(wire.Request{Want: wire.Want{CID: id("refused")}, DontHave: true})
	q.Want(wire.Request{Want: wire.Want{CID: id("awaited")}, Linger: true})
	q.Want(wire.Request{Want: wire.Want{CID: id("probed"), Probe: true}, Linger: true})
	wantReplies(t, q, "dont-have")
	for _, name := range []string{"refused", "awaited", "probed"} {
		p.Stored(store.put(name))
	}
	wantReplies(t, q, "have awaited")
	q.Close()
	if len(p.accounts)+len(p.lingering) > 0 {
		t.Error("a closed queue left state behind")
	}
}

func TestAPeersStreamsShareItsThousandWants(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, store := newProvider(0)
		first, second := p.Open("a", nil), p.Open("a", nil)
		for i := range wire.MaxWants {
			first.Want(request(store.put(fmt.Sprint(i)), scheduler.Urgency{}))
		}
		extra := request(store.put("extra"), scheduler.Urgency{})
		if second.Want(extra) || !p.Open("b", nil).Want(extra) {
			t.Error("the limit is not for each peer")
		}
		wantReplies(t, second, "dont-have")

		// With patience, a want gets the room that serving makes.
		extra.Patience = time.Second
		time.AfterFunc(time.Second/2, func() { r, _ := first.Next(true); first.Done(r, true) })
		if !first.Want(extra) {
			t.Error("a patient want was refused")
		}
		extra.CID = store.put("too late")
		if first.Want(extra) {
			t.Error("patience made room")
		}
	})
}

func TestDescriptionsAreBounded(t *testing.T) {
	p, _ := newProvider(0)
	q := p.Open("a", nil).(*queue)
	for i := range 20_000 {
		if err := q.Describe(&wire.Tensor{ID: fmt.Sprint(i), Chunks: []wire.Chunk{{CID: id(fmt.Sprint(i))}}}); err != nil {
			t.Fatal(err)
		}
	}
	if n := len(q.tensors.byChunk); n == 0 || n > maxDescribed/nameCost || q.account.described > maxDescribed {
		t.Errorf("holding %d chunks", n)
	}
}

type counter struct{ atomic.Int64 }

func (c *counter) Write(b []byte) (int, error) { c.Add(int64(len(b))); return len(b), nil }

// flood writes without end on so many streams of a peer.
func flood(t *testing.T, p *Provider, id peer.ID, streams, size int) (*counter, wire.Queue) {
	c := new(counter)
	var q wire.Queue
	for range streams {
		q = p.Open(id, nil)
		t.Cleanup(q.Close)
		go func(w io.Writer, block []byte) {
			for err := error(nil); err == nil; {
				_, err = w.Write(block)
			}
		}(q.Meter(c), make([]byte, size))
	}
	return c, q
}

func near(got int64, want float64) bool { return float64(got) > 0.95*want && float64(got) < 1.05*want }

func TestTheUploadLimitIsSharedFairlyBetweenPeers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := newProvider(2e6)
		greedy, _ := flood(t, p, "greedy", 20, 1<<20)
		modest, _ := flood(t, p, "modest", 1, 100_000)
		time.Sleep(10 * time.Second)
		if !near(greedy.Load(), 10e6) || !near(modest.Load(), 10e6) {
			t.Errorf("in 10 s at 2 MB/s, one got %d bytes and the other %d", greedy.Load(), modest.Load())
		}
	})
}

func TestAStrangerIsHeldToItsBucketAndTold(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, _ := newProvider(100e6)
		stranger, q := flood(t, p, "stranger", 1, 1<<20)
		friend, _ := flood(t, p, "friend", 1, 1<<20)
		time.Sleep(2 * time.Second)
		if !near(stranger.Load(), 20e6) || friend.Load() < 170e6 {
			t.Errorf("the stranger got %d bytes and the friend %d", stranger.Load(), friend.Load())
		}
		if loads := p.Loads(); loads["stranger"].Throttled != 10e6 || loads["friend"].Throttled != 0 {
			t.Errorf("%+v", loads)
		}
		wantReplies(t, q, "throttled")
	})
}

func TestAPeerThatDoesNotReadPinsOnlyItsOwnBlocks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p, store := newProvider(0)
		var held atomic.Int64
		for range 2 * heldBlocks {
			q := p.Open("stuck", nil)
			defer q.Close()
			q.Want(request(store.put("block"), scheduler.Urgency{}))
			go func() {
				if _, ok := q.Next(true); ok {
					held.Add(1)
				}
			}()
		}
		synctest.Wait()
		q := p.Open("other", nil)
		q.Want(request(id("block"), scheduler.Urgency{}))
		wantReplies(t, q, "block")
		if held.Load() != heldBlocksEach {
			t.Errorf("it holds %d blocks", held.Load())
		}
	})
}

func TestNewsOfARootGoesOnlyToThoseWhoNamedIt(t *testing.T) {
	p, _ := newProvider(0)
	root := id("root")
	var met []peer.ID
	fetch, _ := p.Fetching(root, func(id peer.ID) { met = append(met, id) })
	fetch.Have(id("early"))
	first, second, outsider := p.Open("first", nil), p.Open("second", nil), p.Open("outsider", nil)
	first.Join(root, true)
	outsider.Join(id("another root"), true)
	second.Join(root, true)
	fetch.Claim(id("next"))

	r, _ := second.Next(false)
	if n := r.News; !*n.Fetching || len(n.Peers) != 1 || n.Peers[0].ID != "first" ||
		!slices.Equal(n.Have, []cid.Cid{id("early")}) || !slices.Equal(n.Claimed, []cid.Cid{id("next")}) {
		t.Errorf("the second heard %+v", n)
	}
	r, _ = outsider.Next(false)
	if n := r.News; *n.Fetching || len(n.Peers)+len(n.Have)+len(n.Claimed) > 0 || !slices.Equal(met, []peer.ID{"first", "second"}) {
		t.Errorf("the outsider heard %+v; the fetch met %v", n, met)
	}
	fetch.End()
	r, _ = second.Next(false)
	if *r.News.Fetching {
		t.Error("the end of the fetch was not announced")
	}
	for _, q := range []wire.Queue{first, second, outsider} {
		q.Close()
	}
	if len(p.swarms) > 0 {
		t.Error("swarms outlive their members")
	}
}

func TestPeersAreIntroducedOnlyWhereThatSparesAnUplinkOrALimit(t *testing.T) {
	for _, c := range []struct {
		from       string
		limit      int64
		introduced int
	}{
		{"/ip4/192.0.2.1/tcp/1", 0, 1},
		{"/ip4/127.0.0.1/tcp/1", 1e6, 1},
		{"/ip4/127.0.0.1/tcp/1", 0, 0},
	} {
		p, _ := newProvider(c.limit)
		first, second := p.Open("first", ma.StringCast(c.from)), p.Open("second", ma.StringCast(c.from))
		first.Join(id("root"), true)
		second.Join(id("root"), true)
		if r, _ := second.Next(false); len(r.News.Peers) != c.introduced {
			t.Errorf("from %s with a limit of %d: introduced %v", c.from, c.limit, r.News.Peers)
		}
	}
}
