package tensorswap

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/internal/provider"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

func id(data string) cid.Cid {
	sum, _ := multihash.Sum([]byte(data), multihash.SHA2_256, -1)
	return cid.NewCidV1(cid.Raw, sum)
}

// numbers holds the blocks "0" to "199".
type numbers map[cid.Cid]string

func (s numbers) Has(_ context.Context, c cid.Cid) (bool, error) { return s[c] != "", nil }

func (s numbers) Read(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	return append(alloc(len(s[c]))[:0], s[c]...), nil
}

func hosts(t *testing.T) (a, b host.Host) {
	var both [2]host.Host
	for i := range both {
		h, err := libp2p.New(libp2p.ListenAddrStrings("/ip4/127.0.0.1/tcp/0"), libp2p.DisableMetrics())
		if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { h.Close() })
		both[i] = h
	}
	both[0].Peerstore().AddAddrs(both[1].ID(), both[1].Addrs(), time.Hour)
	return both[0], both[1]
}

// draft is one end of a stream that knows only the draft's messages.
type draft struct {
	*testing.T
	stream network.Stream
	in     *message.Reader
}

func requester(t *testing.T) *draft {
	ours, theirs := hosts(t)
	store, log := numbers{}, slog.New(slog.DiscardHandler)
	for i := range 200 {
		store[id(fmt.Sprint(i))] = fmt.Sprint(i)
	}
	t.Cleanup(New(theirs, Config{Compression: CompressOn, Log: log, Server: provider.New(provider.Config{
		Store: store, Peers: new(peerscore.Table), Log: log, PeerLimit: func(peer.ID, ma.Multiaddr) int64 { return 0 },
	})}).Close)
	s, err := ours.NewStream(t.Context(), theirs.ID(), Protocol)
	if err != nil {
		t.Fatal(err)
	}
	return &draft{t, s, message.NewReader(s, nil)}
}

func (d *draft) send(messages ...message.Message) {
	for _, m := range messages {
		if _, err := d.stream.Write(message.Append(nil, m)); err != nil {
			d.Fatal(err)
		}
	}
}

func (d *draft) next() message.Message {
	d.Helper()
	m, err := d.in.Next()
	if err != nil {
		d.Fatal(err)
	}
	return m
}

func (d *draft) expectBlocks(from, to int) {
	d.Helper()
	for i := from; i < to; i++ {
		if m, ok := d.next().(*message.Block); !ok || string(m.Data) != fmt.Sprint(i) || m.CID != id(fmt.Sprint(i)) {
			d.Fatalf("got %+v, want block %d", m, i)
		}
	}
}

// expectSilence shows that no block is on its way: two refusals in a row come
// back with nothing between them.
func (d *draft) expectSilence() {
	d.Helper()
	for range 2 {
		d.send(&message.WantList{Entries: []message.WantEntry{{CID: id("missing"), SendDontHave: true}}})
		if m, ok := d.next().(*message.DontHave); !ok || m.CID != id("missing") {
			d.Fatal("something came ahead of the refusal")
		}
	}
}

func wantRange(from, to int) *message.WantList {
	list := new(message.WantList)
	for i := from; i < to; i++ {
		list.Entries = append(list.Entries, message.WantEntry{CID: id(fmt.Sprint(i)), Priority: 100})
	}
	return list
}

func TestTheStreamingFlowStopsAt50AndResumesBelow10(t *testing.T) {
	d := requester(t)
	d.send(&message.TensorMetadata{TensorID: "t", DType: "U8", Shape: []uint64{1}, TotalSize: 1, Chunks: []message.ChunkInfo{{CID: id("0"), Size: 1}}}, wantRange(0, 120))
	d.expectBlocks(0, 50)
	d.expectSilence()
	d.send(&message.Progress{Blocks: 40})
	d.expectSilence()
	d.send(&message.Progress{Blocks: 41})
	d.expectBlocks(50, 91)
	d.expectSilence()

	// Both kinds of cancel are honoured, and a full list replaces all.
	d.send(&message.Cancel{CID: id("91")}, &message.WantList{Entries: []message.WantEntry{{CID: id("92"), Cancel: true}}}, &message.Progress{Blocks: 91})
	d.expectBlocks(93, 120)
	d.send(wantRange(120, 180))
	d.expectBlocks(120, 143)
	full := wantRange(199, 200)
	full.Full = true
	d.send(full, &message.Progress{Blocks: 141})
	d.expectBlocks(199, 200)
	d.expectSilence()
}

func TestAListIsServedByPriorityAndATensorByItsDeadline(t *testing.T) {
	d := requester(t)
	list := &message.WantList{Entries: []message.WantEntry{{CID: id("2"), Priority: 100}, {CID: id("1"), Priority: 250}, {CID: id("0")}}}
	d.send(&message.TensorMetadata{TensorID: "t", DType: "U8", Shape: []uint64{1}, TotalSize: 1, Deadline: new(uint64(0)), Chunks: []message.ChunkInfo{{CID: id("0"), Size: 1}}}, list)
	d.expectBlocks(0, 3)
}

func TestUnknownMessagesAreSkippedAndBadOnesEndTheStream(t *testing.T) {
	d := requester(t)
	_, _ = d.stream.Write([]byte{0, 0, 0, 15, 1, 200, 1, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 42})
	d.send(&message.Gradient{DType: "U8", Shape: []uint64{0}, Checksum: message.Checksum(nil)}, wantRange(0, 1))
	d.expectBlocks(0, 1)

	for name, bad := range map[string][]message.Message{
		"inconsistent metadata": {&message.TensorMetadata{TensorID: "t", DType: "F32", Shape: []uint64{2}, TotalSize: 7}},
		"false progress":        {&message.Progress{Blocks: 1}},
		"a cycle": {
			&message.TensorMetadata{TensorID: "a", DType: "U8", Shape: []uint64{0}, Dependencies: []string{"b"}},
			&message.TensorMetadata{TensorID: "b", DType: "U8", Shape: []uint64{0}, Dependencies: []string{"a"}},
		},
	} {
		d := requester(t)
		d.send(bad...)
		if _, err := d.in.Next(); !errors.Is(err, network.ErrReset) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// A provider that never says Hello gets the draft's flow and nothing else.
func TestARequesterSendsMetadataWantsProgressAndCancel(t *testing.T) {
	ours, theirs := hosts(t)
	streams := make(chan network.Stream, 1)
	theirs.SetStreamHandler(Protocol, func(s network.Stream) { streams <- s })
	blocks := make(chan wire.Block, 1)
	w := New(ours, Config{Receiver: collector{blocks: blocks}})
	defer w.Close()
	s, err := ours.NewStream(t.Context(), theirs.ID(), Protocol)
	if err != nil {
		t.Fatal(err)
	}
	link := w.Link(s).(wire.SwarmLink)
	link.Join(id("root"), true)
	u := scheduler.Urgency{Priority: scheduler.High, Deadline: time.Now().Add(time.Hour)}
	tensor := &wire.Tensor{ID: "t", DType: "BF16", Shape: []int64{3}, Size: 6, Urgency: u, Chunks: []wire.Chunk{
		{CID: id("had"), Size: 2, Received: true}, {CID: id("aa"), Offset: 2, Size: 2}, {CID: id("bb"), Offset: 4, Size: 2},
	}}
	link.Send([]wire.Want{{CID: id("aa"), Urgency: u, Tensor: tensor}, {CID: id("bb"), Urgency: u, Tensor: tensor}}, nil)

	served := <-streams
	d := &draft{t, served, message.NewReader(served, nil)}
	_ = d.next().(*message.Hello)
	if m := d.next().(*message.TensorMetadata); len(m.Chunks) != 3 || !m.Chunks[0].Received || *m.PriorityHint != 200 || *m.Deadline > 3_600_000 || *m.Deadline < 3_000_000 {
		t.Errorf("%+v", m)
	}
	if m := d.next().(*message.WantList); len(m.Entries) != 2 || m.Entries[0] != (message.WantEntry{CID: id("aa"), Priority: 200, SendDontHave: true}) {
		t.Errorf("%+v", m)
	}
	d.send(&message.Block{CID: id("aa"), Data: []byte("aa")})
	if b, m := <-blocks, d.next().(*message.Progress); string(b.Data) != "aa" || *m != (message.Progress{Blocks: 1, Bytes: 2}) {
		t.Errorf("%+v, %+v", b, m)
	}
	link.Send([]wire.Want{{CID: id("cc"), Base: id("bb")}}, []cid.Cid{id("bb")})
	if cancel, list := d.next().(*message.Cancel), d.next().(*message.WantList); cancel.CID != id("bb") || list.Entries[0].CID != id("cc") {
		t.Errorf("%+v, %+v", cancel, list)
	}
}

type collector struct {
	wire.Receiver
	blocks chan wire.Block
}

func (collector) Meter(_ peer.ID, r io.Reader) io.Reader { return r }
func (collector) Broken(peer.ID, wire.Link, error)       {}
func (c collector) Block(_ peer.ID, b wire.Block)        { c.blocks <- b }

func TestCompressionFollowsTheMeasuredRates(t *testing.T) {
	now := time.Unix(1, 0)
	var p compressionPolicy
	// carry sends 8 MiB at a rate, after a long pause that must not count.
	carry := func(g *streamRate, rate float64) {
		now = now.Add(time.Second / 100)
		at := now.Add(-time.Minute)
		g.sent(8<<20, at)
		if measured, ok := g.acked(g.total, at.Add(time.Duration(8<<20/rate*float64(time.Second)))); ok {
			p.report(g, measured, now)
		}
	}
	for range 50 {
		p.encoded(1<<20, 2*time.Millisecond) // 524 MB/s
	}
	var fast, slow streamRate
	for i, step := range []struct {
		rate     float64
		compress bool
	}{{900e6, false}, {250e6, false}, {125e6, true}, {250e6, true}, {400e6, false}} {
		carry(&fast, step.rate)
		if fast.slow() != step.compress {
			t.Errorf("step %d: compress=%v", i, fast.slow())
		}
	}
	carry(&slow, 25e6)
	if !slow.slow() {
		t.Error("a slow peer beside a fast one is not compressed for")
	}
	crowd := make([]streamRate, 40)
	for i := range 2 * len(crowd) {
		carry(&crowd[i%len(crowd)], 20e6)
	}
	if crowd[0].slow() {
		t.Error("streams that share one fast link are compressed")
	}
}

func TestOnLoopbackATunnelIsCompressedAndAPauseOrABusyMachineIsNot(t *testing.T) {
	type sample struct {
		rate           float64
		busy, compress bool
	}
	for name, samples := range map[string][]sample{
		"a pause":                   {{rate: 100e6}, {rate: 900e6}, {rate: 900e6}, {rate: 100e6}, {rate: 100e6}},
		"a stop costs one sample":   {{rate: 20e6, compress: true}, {rate: 170e6}},
		"a slow tunnel, at once":    {{rate: 20e6, compress: true}, {rate: 30e6, compress: true}},
		"a fast tunnel, in a while": {{rate: 100e6}, {rate: 100e6}, {rate: 100e6, compress: true}, {rate: 170e6, compress: true}},
		"a busy machine":            {{rate: 20e6, busy: true}, {rate: 20e6, busy: true}, {rate: 20e6, busy: true}, {rate: 20e6, busy: true}},
		"a trickle, however busy":   {{rate: 1e6, busy: true}, {rate: 1e6, busy: true}, {1e6, true, true}, {1e6, true, true}},
		"a tunnel, busy for long": {
			{rate: 20e6, compress: true}, {20e6, true, true}, {20e6, true, true}, {20e6, true, false}, {rate: 20e6, compress: true},
		},
	} {
		g, now := streamRate{loopback: true}, time.Now()
		g.fast.Store(true)
		g.sent(1, now)
		var p compressionPolicy
		for i, s := range samples {
			now = now.Add(loopbackGrace * 2 / 5)
			p.busy = func() bool { return s.busy }
			p.report(&g, s.rate, now)
			if g.slow() != s.compress {
				t.Errorf("%s: after sample %d, compress=%v", name, i, g.slow())
			}
		}
	}
}
