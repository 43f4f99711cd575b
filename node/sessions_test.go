package node_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

func wantsAt(p *puppet, n *node.Node) int {
	return p.provider.Loads()[must(peer.Decode(n.ID()))].Wants
}

func TestASessionPausesResumesAndReportsEachStep(t *testing.T) {
	t.Parallel()
	files := chunks(20, 64)
	origin, n := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(5)), newNode(t, patient)
	events := n.Watch(t.Context())
	r := startGet(t.Context(), t, n, origin.ref(), node.GetOptions{FetchOptions: from(origin)})
	eventually(t, "wants are waiting", func() bool { return blocksReceived(n) == 4 && wantsAt(origin, n) > 0 })
	id := n.Sessions()[0].ID
	if err := n.PauseSession(id); err != nil {
		t.Fatal(err)
	}
	origin.melt()

	// What was in flight arrives, and then two progress events pass with nothing new.
	var kinds []session.EventKind
	for quiet := 0; quiet < 2; {
		e := <-events
		kinds = append(kinds, e.Kind)
		quiet++
		if e.Kind != session.Progress || wantsAt(origin, n) > 0 {
			quiet = 0
		}
	}
	if s := n.Sessions()[0]; s.State != session.Paused || s.BlocksReceived == s.TotalBlocks {
		t.Fatalf("%+v", s)
	}
	if err := n.ResumeSession(id); err != nil {
		t.Fatal(err)
	}
	files.check(t, r.ok(t).Path)

	for e := range events {
		kinds = append(kinds, e.Kind)
		if e.Kind != session.SessionCompleted {
			continue
		}
		received := len(slices.DeleteFunc(slices.Clone(kinds), func(k session.EventKind) bool { return k != session.BlockReceived }))
		if s := e.Stats; kinds[0] != session.Started || received != len(origin.data) || s.BlocksReceived != received ||
			s.TotalBlocks != received+s.BlocksReused || s.BytesReceived != tree(byName(origin.data)).size() || s.AvgBlockTime <= 0 || !s.Ended.After(s.Started) {
			t.Errorf("%d blocks in events, of %d; %+v", received, len(origin.data), s)
		}
		break
	}
	wantError(t, n.PauseSession(id), "no session")
}

func byName(data map[cid.Cid][]byte) map[string][]byte {
	named := map[string][]byte{}
	for c, block := range data {
		named[c.String()] = block
	}
	return named
}

func TestCancellingASessionCancelsItsWants(t *testing.T) {
	t.Parallel()
	dag := importBlocks(t, chunks(21, 32), model.TensorV1)
	for _, onBitswap := range []bool{false, true} {
		s := freezeAt(4)
		s.bitswap = onBitswap
		origin, n := newPuppet(t, dag, s), newNode(t, patient)
		r := startGet(t.Context(), t, n, dag.ref(), node.GetOptions{FetchOptions: from(origin)})
		eventually(t, "wants are waiting", func() bool { return wantsAt(origin, n) > 5 })
		if err := n.CancelSession(n.Sessions()[0].ID); err != nil {
			t.Fatal(err)
		}
		if err := r.fails(t); !errors.Is(err, session.ErrCancelled) || n.Sessions()[0].State != session.Cancelled {
			t.Errorf("%v; %+v", err, n.Sessions())
		}
		eventually(t, "the provider has dropped them", func() bool { return wantsAt(origin, n) == 0 })
		origin.mu.Lock()
		if origin.cancels < 5 {
			t.Errorf("%d cancels", origin.cancels)
		}
		origin.mu.Unlock()
	}
}

func TestTwoSessionsFetchABlockOnceAndOutliveEachOther(t *testing.T) {
	t.Parallel()
	files := chunks(22, 32)
	origin, n := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(3)), newNode(t, patient)
	o := node.GetOptions{FetchOptions: from(origin)}
	ctx, cancel := context.WithCancel(t.Context())
	quitter := startGet(ctx, t, n, origin.ref(), o)
	eventually(t, "the first has asked", func() bool { return wantsAt(origin, n) > 0 })
	a, b := startGet(t.Context(), t, n, origin.ref(), o), startGet(t.Context(), t, n, origin.ref(), o)
	eventually(t, "all three want every block", func() bool {
		all := n.Sessions()
		return len(all) == 3 && !slices.ContainsFunc(all, func(s session.Info) bool { return s.TotalBlocks < len(origin.data) })
	})
	cancel()
	quitter.fails(t)
	origin.melt()
	files.check(t, a.ok(t).Path)
	files.check(t, b.ok(t).Path)
	if origin.reads() != len(origin.data) {
		t.Errorf("%d blocks were sent, of %d", origin.reads(), len(origin.data))
	}
}

// A bulk fetch has filled its window when another session starts.
func TestAnUrgentSessionOvertakesABulkOneOnBothSides(t *testing.T) {
	t.Parallel()
	bulk := importBlocks(t, chunks(23, 64), model.TensorV1)
	urgent := importBlocks(t, tree{"": random(1, 100*kib)}, model.TensorV1)
	for name, c := range map[string]struct {
		o       node.FetchOptions
		bitswap bool
		// boosted holds the provider until the want that it has got is urgent.
		boosted bool
		first   bool
	}{
		"by priority":             {o: node.FetchOptions{Priority: new(scheduler.Urgent)}, first: true},
		"by deadline":             {o: node.FetchOptions{Deadline: 5 * time.Second}, first: true},
		"by deadline, on Bitswap": {o: node.FetchOptions{Deadline: 5 * time.Second}, bitswap: true, first: true},
		"by a boost that rises":   {o: node.FetchOptions{Priority: new(int32(-50)), Deadline: 11 * time.Second}, boosted: true, first: true},
		"not by a far deadline":   {o: node.FetchOptions{Priority: new(scheduler.Low), Deadline: time.Hour}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			both := blocks{bulk.root, maps.Clone(bulk.data)}
			maps.Copy(both.data, urgent.data)
			s := freezeAt(3)
			s.bitswap = c.bitswap
			origin, n := newPuppet(t, both, s), newNode(t, patient)
			slow := startGet(t.Context(), t, n, bulk.ref(), node.GetOptions{FetchOptions: from(origin)})
			eventually(t, "the bulk waits", func() bool { return wantsAt(origin, n) > 8 })
			c.o.From = origin.Addrs()
			quick := startGet(t.Context(), t, n, urgent.ref(), node.GetOptions{FetchOptions: c.o})
			eventually(t, "the other is wanted", func() bool {
				wanted, _ := origin.log()
				all := n.Sessions()
				return !c.first && len(all) == 2 && all[1].TotalBlocks > 0 ||
					slices.ContainsFunc(wanted, func(w wire.Request) bool { return w.CID == urgent.root })
			})
			eventually(t, "its deadline is near", func() bool {
				wanted, _ := origin.log()
				return !c.boosted || slices.ContainsFunc(wanted, func(w wire.Request) bool {
					return w.CID == urgent.root && w.Urgency.At(time.Now()) >= scheduler.High
				})
			})
			before := origin.reads()
			origin.melt()
			slow.ok(t)
			quick.ok(t)
			// On Bitswap two lanes take wants at once.
			if _, sent := origin.log(); (slices.Index(sent, urgent.root) <= before+1) != c.first {
				t.Errorf("it was block %d to be sent, with %d begun before", slices.Index(sent, urgent.root), before)
			}
		})
	}
}

// Only lower bounds on time are checked, which a busy machine cannot break.
func TestLimitsSlowTheWholeNode(t *testing.T) {
	t.Parallel()
	const limit = 2 * mib
	halves := []tree{chunks(24, 8), chunks(25, 8)}
	for name, adjust := range map[string][2]func(*node.Config){
		"upload":   {func(c *node.Config) { c.UploadLimit = limit }, patient},
		"download": {patient, func(c *node.Config) { c.DownloadLimit = limit }},
	} {
		// The node with the limit talks to two others at once.
		seeders, fetchers := []*node.Node{newNode(t, adjust[0])}, []*node.Node{newNode(t, adjust[1])}
		if name == "upload" {
			fetchers = append(fetchers, newNode(t))
		} else {
			seeders = append(seeders, newNode(t))
		}
		refs := []string{share(t, seeders[0], halves[0]), share(t, seeders[len(seeders)-1], halves[1])}
		started := time.Now()
		var all []*running
		for i, ref := range refs {
			all = append(all, startGet(t.Context(), t, fetchers[i%len(fetchers)], ref, node.GetOptions{FetchOptions: from(seeders[i%len(seeders)])}))
		}
		for _, r := range all {
			r.ok(t)
		}
		if took := time.Since(started); took < 900*time.Millisecond {
			t.Errorf("%s: a second's worth took %v", name, took)
		}
	}
}

func TestAFleetFeedsItself(t *testing.T) {
	t.Parallel()
	const fleet = 6
	files := chunks(26, 192)
	origin := newNode(t, func(c *node.Config) { c.UploadLimit = 6 * mib })
	ref := share(t, origin, files)
	var nodes []*node.Node
	for range fleet {
		nodes = append(nodes, newNode(t))
	}
	var all []*running
	for _, n := range nodes {
		all = append(all, startGet(t.Context(), t, n, ref, node.GetOptions{FetchOptions: from(origin)}))
	}
	for _, r := range all {
		got := r.ok(t)
		files.check(t, got.Path)
		if len(got.Peers) < 3 {
			t.Errorf("a node fetched only from %+v", got.Peers)
		}
	}
	var sent int64
	for _, p := range origin.Peers() {
		sent += p.Sent
	}
	if copies := float64(sent) / float64(files.size()); copies > fleet/2 {
		t.Errorf("the origin sent %.1f copies to %d nodes", copies, fleet)
	}
}

func TestANodeServesWhileDownloadingAndTellsOnlyThoseWhoKnowTheRoot(t *testing.T) {
	t.Parallel()
	files := chunks(27, 32)
	origin, first := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(13)), newNode(t, patient)
	other := share(t, first, tree{"": []byte("something else")})
	early := startGet(t.Context(), t, first, origin.ref(), node.GetOptions{FetchOptions: from(origin)})
	eventually(t, "it has a part", func() bool { return blocksReceived(first) == 12 })

	second, bystander := newNode(t), newNode(t)
	late := startGet(t.Context(), t, second, origin.ref(), node.GetOptions{FetchOptions: from(first)})
	eventually(t, "the part is passed on", func() bool { return blocksReceived(second) == 12 })
	get(t, bystander, other, node.GetOptions{FetchOptions: from(first)})
	origin.melt()
	early.ok(t)
	files.check(t, late.ok(t).Path)
	if peerOf(bystander, second.ID()).ID != "" || peerOf(second, bystander.ID()).ID != "" {
		t.Error("nodes on different roots were introduced")
	}
}

func TestThousandsOfShortTensorsArriveWholeAndAreAllOnTheMap(t *testing.T) {
	t.Parallel()
	const count = 6200
	var (
		tensors []synth.Tensor
		total   int64
	)
	for i := range count {
		// Some are long, and some lie out of the order in which they run.
		size, layer := 1+i%50, i^(i/100%2)
		if i%1000 == 7 {
			size = 40 * kib
		}
		tensors, total = append(tensors, bytesTensor(fmt.Sprintf("layers.%d.w", layer), random(uint64(i), size))), total+int64(size)
	}
	files, origin, n := tree{"": synth.Safetensors(tensors...)}, newNode(t), newNode(t)
	files.check(t, startGet(t.Context(), t, n, share(t, origin, files), node.GetOptions{FetchOptions: from(origin)}).ok(t).Path)

	var sum session.Cell
	cells := n.TensorMap(n.Sessions()[0].ID)
	for _, c := range cells {
		sum.Tensors, sum.Size, sum.Done = sum.Tensors+c.Tensors, sum.Size+c.Size, sum.Done+c.Done
	}
	if sum != (session.Cell{Tensors: count, Size: total, Done: total}) || cells[0].Name != "layers.0.w" || len(cells) < 256 {
		t.Errorf("%d cells from %q hold %+v, of %d tensors and %d bytes", len(cells), cells[0].Name, sum, count, total)
	}
}
