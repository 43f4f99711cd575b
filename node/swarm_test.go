package node_test

import (
	"fmt"
	"log/slog"
	"maps"
	"math"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

// chunks returns a model of n tensors of 128 KiB.
func chunks(seed uint64, n int) tree {
	return tree{"": weights(synth.Spec{Tensors: n, TensorSize: 128 * kib, Seed: seed})}
}

// patient keeps a peer that a test holds back from timing out on a busy machine.
func patient(c *node.Config) { c.RequestTimeout = time.Hour }

// Each fault strikes one of two seeders at a seeded block. The other sends no
// tensor until it has, so the fault cannot be outrun.
func TestOneHonestSeederIsEnough(t *testing.T) {
	t.Parallel()
	files := chunks(1, 64)
	dag := importBlocks(t, files, model.TensorV1)
	faults := map[string]struct {
		strike func(p *puppet, block []byte) []byte
		banned bool
	}{
		"killed":         {strike: func(p *puppet, block []byte) []byte { go p.host.Close(); <-p.thaw; return block }},
		"frozen":         {strike: func(p *puppet, block []byte) []byte { <-p.thaw; return block }},
		"claims falsely": {strike: func(*puppet, []byte) []byte { return nil }},
		"corrupt":        {strike: func(_ *puppet, block []byte) []byte { block[len(block)/2] ^= 1; return block }, banned: true},
	}
	for name, fault := range faults {
		for seed, onBitswap := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " bitswap=", onBitswap), func(t *testing.T) {
				t.Parallel()
				at := 3 + rand.New(rand.NewPCG(uint64(seed), uint64(len(name)))).IntN(6)
				var struck atomic.Bool
				n := newNode(t, patient)
				faulty := newPuppet(t, dag, script{bitswap: onBitswap, read: func(p *puppet, i int, _ cid.Cid, block []byte) []byte {
					if i < at {
						return block
					}
					struck.Store(true)
					return fault.strike(p, block)
				}})
				honest := newPuppet(t, dag, script{read: func(_ *puppet, _ int, _ cid.Cid, block []byte) []byte {
					if len(block) == 128*kib {
						eventually(t, "the fault has struck", func() bool {
							return struck.Load() && (!fault.banned || peerOf(n, faulty.ID()).BanReason != "")
						})
					}
					return block
				}})
				got := get(t, n, dag.ref(), node.GetOptions{FetchOptions: from(faulty, honest)})
				files.check(t, got.Path)
				if p := peerOf(n, faulty.ID()); !struck.Load() || fault.banned != strings.Contains(p.BanReason, "corrupt") {
					t.Errorf("struck: %v; the peer is now %+v", struck.Load(), p)
				}
				if name == "frozen" { // with no timeout, only a race can have ended it
					eventually(t, "the loser's wants are cancelled", func() bool {
						return faulty.provider.Loads()[must(peer.Decode(n.ID()))].Wants == 0
					})
				}
			})
		}
	}
}

func TestWithNoHonestSeederItSaysWhyAndKeepsItsProgress(t *testing.T) {
	t.Parallel()
	files := chunks(2, 32)
	dag := importBlocks(t, tree{"weights": files[""]}, model.TensorV1)
	var lost cid.Cid
	partial := newPuppet(t, dag.without(func(c cid.Cid) bool {
		if !lost.Defined() && len(dag.data[c]) == 128*kib {
			lost = c
		}
		return c == lost
	}), script{})
	// The liar waits, so that the missing block is refused while there is still hope of it.
	liar := newPuppet(t, dag, script{read: func(_ *puppet, _ int, _ cid.Cid, block []byte) []byte {
		eventually(t, "the missing block has been asked for", func() bool {
			wanted, _ := partial.log()
			return slices.ContainsFunc(wanted, func(r wire.Request) bool { return r.CID == lost })
		})
		return append(block, 0)
	}})
	gone := newPuppet(t, dag, script{})
	o := node.GetOptions{FetchOptions: from(partial, liar, gone), Output: filepath.Join(t.TempDir(), "out")}
	gone.host.Close()
	o.Timeout = 3 * time.Second
	n := newNode(t)
	startGet(t.Context(), t, n, dag.ref(), o).fails(t, lost.String()+` of "weights"`,
		partial.ID()+": does not have it", liar.ID()+": banned: sent a corrupt block", gone.ID()+": unreachable")
	if wanted, _ := partial.log(); len(wanted) < len(dag.data)+2 || len(wanted) > len(dag.data)+12 {
		t.Errorf("%d wants for %d blocks: the missing one must be retried, ever less often", len(wanted), len(dag.data))
	}
	if s := n.Sessions()[0]; s.State != session.Failed || s.BlocksFailed == 0 || peerOf(n, partial.ID()).Reliability != 1 {
		t.Errorf("session %+v; the peer that only lacked a block: %+v", s, peerOf(n, partial.ID()))
	}

	honest := newPuppet(t, dag, script{})
	o.FetchOptions = from(honest)
	tree{"weights": files[""]}.check(t, get(t, n, dag.ref(), o).Path)
	if _, sent := honest.log(); !slices.Equal(sent, []cid.Cid{lost}) {
		t.Errorf("fetched %v, want only %s", sent, lost)
	}
}

func TestABanHoldsOnConnectionsUntilItIsLifted(t *testing.T) {
	t.Parallel()
	files := chunks(3, 4)
	var honest atomic.Bool
	liar := newPuppet(t, importBlocks(t, files, model.TensorV1), script{read: func(_ *puppet, _ int, _ cid.Cid, block []byte) []byte {
		if !honest.Load() {
			block[0] ^= 1
		}
		return block
	}})
	n, o := newNode(t), node.GetOptions{FetchOptions: from(liar)}
	startGet(t.Context(), t, n, liar.ref(), o).fails(t, "banned")
	info := *must(peer.AddrInfoFromString(n.Addrs()[0]))
	eventually(t, "it is disconnected", func() bool { return liar.host.Network().Connectedness(info.ID) != network.Connected })
	liar.host.Peerstore().AddAddrs(info.ID, info.Addrs, time.Hour)
	if s, err := liar.host.NewStream(t.Context(), info.ID, tensorswap.Protocol); err == nil {
		if _, err := s.Read(make([]byte, 1)); err == nil {
			t.Error("a banned peer got a stream")
		}
	}
	if p := peerOf(n, liar.ID()); p.Addr != "" || p.State != peerscore.Failed || time.Until(p.BannedUntil) > time.Minute {
		t.Errorf("%+v", p)
	}

	honest.Store(true)
	if err := n.Unban(liar.ID()); err != nil {
		t.Fatal(err)
	}
	files.check(t, get(t, n, liar.ref(), o).Path)
	wantError(t, n.Unban(liar.ID()), "is not banned")
}

func TestAnOpenBreakerStopsRequestsUntilItsProbe(t *testing.T) {
	t.Parallel()
	files := chunks(4, 4)
	dag := importBlocks(t, files, model.TensorV1)
	for name, recovers := range map[string]bool{"the probe works": true, "the probe fails": false} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := newNode(t, patient)
			var probed atomic.Int64
			flaky := newPuppet(t, dag, script{read: func(p *puppet, i int, _ cid.Cid, block []byte) []byte {
				if i == 6 {
					probed.Store(time.Now().UnixNano())
				}
				if i < 6 || !recovers {
					for _, s := range p.host.Network().Conns()[0].GetStreams() {
						if s.Protocol() == tensorswap.Protocol {
							_ = s.Reset()
						}
					}
				}
				return block
			}})
			started := time.Now()
			r := startGet(t.Context(), t, n, dag.ref(), node.GetOptions{FetchOptions: node.FetchOptions{From: flaky.Addrs(), Timeout: 50 * time.Second}})
			eventually(t, "the breaker opens", func() bool { return peerOf(n, flaky.ID()).Breaker == peerscore.Open })
			if !recovers {
				r.fails(t, "banned: 6 failures in a row")
			} else {
				files.check(t, r.ok(t).Path)
				if peerOf(n, flaky.ID()).Breaker != peerscore.Closed {
					t.Error("the breaker did not close")
				}
			}
			if waited := time.Unix(0, probed.Load()).Sub(started); waited < 10*time.Second {
				t.Errorf("the sixth request came after %v, inside the breaker's 10 s", waited)
			}
		})
	}
}

func TestASilentPeerTimesOutAndIsAskedAgain(t *testing.T) {
	t.Parallel()
	files := chunks(5, 8)
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(4))
	n := newNode(t, func(c *node.Config) { c.RequestTimeout = 300 * time.Millisecond })
	r := startGet(t.Context(), t, n, origin.ref(), node.GetOptions{FetchOptions: from(origin)})
	eventually(t, "it times out", func() bool { return strings.Contains(peerOf(n, origin.ID()).LastError, "no answer") })
	origin.melt()
	files.check(t, r.ok(t).Path)
	if n.Sessions()[0].BlocksFailed == 0 {
		t.Error("no block is counted as failed")
	}
}

func TestAPeerThatIsCutOffIsProbedAndNeverBanned(t *testing.T) {
	t.Parallel()
	files := chunks(6, 32)
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(12))
	link, n := newCable(t, origin), newNode(t, patient)
	// The puppet tells of its own address too, which is not to be a way round.
	origin.host.Network().Notify(&network.NotifyBundle{ConnectedF: func(_ network.Network, c network.Conn) {
		if link.isCut.Load() {
			c.Close()
		}
	}})
	r := startGet(t.Context(), t, n, origin.ref(), node.GetOptions{FetchOptions: from(link)})
	eventually(t, "it is under way", func() bool { return blocksReceived(n) == 11 })
	link.cut()
	eventually(t, "it is partitioned", func() bool { return peerOf(n, origin.ID()).Partitioned })
	link.isCut.Store(false)
	origin.melt()
	got := r.ok(t)
	files.check(t, got.Path)
	if p := peerOf(n, origin.ID()); p.Partitioned || p.BanReason != "" || p.Reliability != 1 || got.DuplicateBytes > 0 {
		t.Errorf("%+v after %+v", p, got.Transfer)
	}
}

func TestTheOnlySeederRestarts(t *testing.T) {
	t.Parallel()
	files, repo := chunks(7, 64), t.TempDir()
	seeder := newNode(t, func(c *node.Config) { c.Repo, c.UploadLimit = repo, 500*kib })
	ref, n := share(t, seeder, files), newNode(t)
	listen, _, _ := strings.Cut(seeder.Addrs()[0], "/p2p/")
	r := startGet(t.Context(), t, n, ref, node.GetOptions{FetchOptions: from(seeder)})
	eventually(t, "it is under way", func() bool { return blocksReceived(n) > 3 })
	seeder.Close()
	eventually(t, "the loss is noticed", func() bool { return peerOf(n, seeder.ID()).LastError != "" })
	again := newNode(t, func(c *node.Config) { c.Repo, c.Listen = repo, []string{listen} })
	files.check(t, r.ok(t).Path)
	if peerOf(again, n.ID()).Sent == 0 {
		t.Error("the restarted seeder sent nothing")
	}
}

func TestSeedersThatEachHoldAPartMakeAWhole(t *testing.T) {
	t.Parallel()
	files := chunks(8, 48)
	dag := importBlocks(t, files, model.TensorV1)
	var seeders []addressed
	for part := range 3 {
		held := dag.without(func(c cid.Cid) bool { return int(c.Hash()[9])%3 != part })
		seeders = append(seeders, newPuppet(t, held, script{bitswap: part == 0}))
	}
	got := get(t, newNode(t), dag.ref(), node.GetOptions{FetchOptions: from(seeders...)})
	files.check(t, got.Path)
	if len(got.Peers) != 3 {
		t.Errorf("fetched from %+v", got.Peers)
	}
}

// counting is a wire.Receiver that counts refusals.
type counting struct {
	deaf
	refused atomic.Int64
}

func (c *counting) Presence(peer.ID, cid.Cid, bool) { c.refused.Add(1) }

func TestAFloodOfWantsIsAnsweredAndHarmsNobody(t *testing.T) {
	t.Parallel()
	files := tree{"": weights(synth.Spec{Tensors: 3000, TensorSize: 2 * kib})}
	dag := importBlocks(t, files, model.TensorV1)
	seeder := newNode(t, func(c *node.Config) { c.UploadLimit = 8 * mib })
	share(t, seeder, files)
	var flood []wire.Want
	for c := range dag.data {
		flood = append(flood, wire.Want{CID: c, Urgency: scheduler.Urgency{Priority: math.MaxInt32}})
	}
	h, answers, info := newHost(t), new(counting), *must(peer.AddrInfoFromString(seeder.Addrs()[0]))
	h.Peerstore().AddAddrs(info.ID, info.Addrs, time.Hour)
	w := tensorswap.New(h, tensorswap.Config{Receiver: answers, Log: slog.New(slog.DiscardHandler)})
	defer w.Close()
	w.Link(must(h.NewStream(t.Context(), info.ID, tensorswap.Protocol))).Send(flood, nil)

	files.check(t, get(t, newNode(t), dag.ref(), node.GetOptions{FetchOptions: from(seeder)}).Path)
	eventually(t, "all past the first 1,000 are refused", func() bool { return answers.refused.Load() == int64(len(flood)-wire.MaxWants) })

	// Nor do more streams buy more: the 101st is refused.
	open := 1
	for ; open < 150; open++ {
		s, err := h.NewStream(t.Context(), info.ID, tensorswap.Protocol)
		if err != nil {
			break
		}
		// An empty Hello, which a stream that was let in answers.
		_, _ = s.Write(append([]byte{0, 0, 0, 22, 1, 64, 8, 0, 0, 0, 8}, make([]byte, 15)...))
		if _, err := s.Read(make([]byte, 1)); err != nil {
			break
		}
	}
	if open != 100 {
		t.Errorf("one peer got %d streams", open)
	}
}

func TestStrategiesDecideWhoIsAsked(t *testing.T) {
	t.Parallel()
	files := tree{}
	for i := range 8 {
		files[fmt.Sprint(i)] = random(uint64(i), 10)
	}
	dag, warmQuick, warmWide := importBlocks(t, files, model.TensorV1), chunks(9, 4), chunks(10, 64)
	for strategy, want := range map[peerscore.Strategy][2]int{
		peerscore.FastestFirst: {9, 0}, peerscore.HighestBandwidth: {0, 9}, peerscore.BestScore: {0, 9},
		peerscore.RoundRobin: {4, 4}, peerscore.LeastLoaded: {4, 4},
	} {
		t.Run(string(strategy), func(t *testing.T) {
			t.Parallel()
			n := newNode(t, patient, func(c *node.Config) { c.Strategy = strategy })
			// One peer answers at once over a thin link, and the other late over a wide one.
			// The sleep is that peer's latency: a longer one changes nothing.
			var peers [2]*puppet
			for i, warm := range []tree{warmQuick, warmWide} {
				held := importBlocks(t, warm, model.TensorV1)
				maps.Copy(held.data, dag.data)
				peers[i] = newPuppet(t, held, script{rate: []int64{300 * kib, 0}[i], read: func(_ *puppet, n int, _ cid.Cid, block []byte) []byte {
					if i == 1 && n <= 2 {
						time.Sleep(time.Second)
					}
					return block
				}})
			}
			for _, p := range peers {
				get(t, n, p.ref(), node.GetOptions{FetchOptions: from(p)})
			}
			get(t, n, dag.ref(), node.GetOptions{FetchOptions: from(peers[0], peers[1])})
			for i, p := range peers {
				wanted, _ := p.log()
				asked := len(slices.DeleteFunc(wanted, func(w wire.Request) bool { return dag.data[w.CID] == nil }))
				if asked < want[i] {
					t.Errorf("peer %d was asked for %d blocks, want at least %d; %+v", i, asked, want[i], n.Peers())
				}
			}
		})
	}
}

func TestAConnectedOrNamedPeerIsFoundWithoutFrom(t *testing.T) {
	t.Parallel()
	files := chunks(11, 4)
	for _, onBitswap := range []bool{false, true} {
		origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{bitswap: onBitswap})
		named := newNode(t, func(c *node.Config) { c.Peers = origin.Addrs() })
		files.check(t, get(t, named, origin.ref(), node.GetOptions{}).Path)

		visited := newNode(t)
		if err := origin.host.Connect(t.Context(), *must(peer.AddrInfoFromString(visited.Addrs()[0]))); err != nil {
			t.Fatal(err)
		}
		eventually(t, "it is identified", func() bool { return peerOf(visited, origin.ID()).Protocol != "" })
		got := get(t, visited, origin.ref(), node.GetOptions{})
		files.check(t, got.Path)
		if (got.Peers[0].Protocol == string(bitswap.Protocols()[0])) != onBitswap {
			t.Errorf("fetched from %+v", got.Peers)
		}
	}
}
