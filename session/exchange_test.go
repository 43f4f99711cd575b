package session

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/peerscore"
	"github.com/tensorswap/tswap/scheduler"
)

// oneWay is long enough for a peer to be dialed and get its first wants, and too short
// for its answers to come back.
const oneWay = 3*fleetDelay + time.Millisecond

func TestAHeldBlockIsNeverAskedFor(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest, "held", "missing")
		r.keep(rawCID("held"), []byte("held"))
		s := r.start(Options{}, p)
		pass(oneWay) // so that a want could go out at once
		r.check(r.want(s, "held").wait())
		r.check(r.want(s, "missing").wait())
		r.wantAsked(p, "held", 0)
		r.wantAsked(p, "missing", 1)
		if info := s.End(nil); info.BlocksReused != 1 || info.BlocksReceived != 1 || info.State != Completed {
			r.Errorf("%+v", info)
		}
	})
}

func TestADamagedBlockInTheStoreIsFetchedAgain(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest, "block")
		r.keep(rawCID("block"), []byte("rotten"))
		r.check(r.want(r.start(Options{}, p), "block").wait())
		r.wantAsked(p, "block", 1)
	})
}

func TestTwoSessionsShareOneWant(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest, "block")
		first := r.want(r.start(Options{}, p), "block")
		pass(oneWay)
		r.wantAsked(p, "block", 1)
		second := r.want(r.start(Options{}, p), "block")
		r.check(first.wait())
		r.check(second.wait())
		pass(time.Second)
		r.wantAsked(p, "block", 1)
		if n := r.x.Totals().BlocksReceived; n != 1 {
			r.Errorf("%d blocks crossed the wire", n)
		}
	})
}

func TestASharedWantIsCancelledOnlyWithItsLastSession(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", silent)
		first, second := r.start(Options{}, p), r.start(Options{}, p)
		r.want(first, "block")
		r.want(second, "block")
		pass(oneWay)
		r.wantAsked(p, "block", 1)
		first.End(context.Canceled)
		pass(oneWay)
		if p.wasCancelled(rawCID("block")) {
			r.Error("cancelled while a session still wants it")
		}
		second.End(context.Canceled)
		pass(oneWay)
		if !p.wasCancelled(rawCID("block")) {
			r.Error("not cancelled with the last session")
		}
	})
}

func TestACorruptBlockBansItsPeerAndReachesNoHandler(t *testing.T) {
	for name, unnamed := range map[string]bool{"named, as in TensorSwap": false, "unnamed, as in Bitswap": true} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				liar, good := r.peer("liar", corrupt, "block"), r.peer("good", honest, "block")
				liar.unnamed = unnamed
				s := r.start(Options{Patient: true}, liar)
				block := r.want(s, "block")
				pass(time.Second)
				if len(block.got) > 0 {
					r.Fatalf("the handler got %q", <-block.got)
				}
				if len(r.bans) != 1 || <-r.bans != liar.id || r.status(liar).State != peerscore.Failed {
					r.Fatalf("the liar is not banned: %+v", r.status(liar))
				}
				r.join(s, good)
				r.check(block.wait())
				r.wantAsked(liar, "block", 1)
				if n := s.Info().BlocksFailed; n != 1 {
					r.Errorf("%d blocks count as failed", n)
				}
			})
		})
	}
}

func TestAWantMovesToAnotherPeer(t *testing.T) {
	for name, c := range map[string]struct {
		first     behaviour
		lastError string // what is held against the first peer
	}{
		"after DontHave":    {honest, ""},
		"after a dead link": {hangUp, "connection lost: io: read/write on closed pipe"},
	} {
		t.Run(name, func(t *testing.T) {
			simulate(t, func(r *rig) {
				first, second := r.peer("first", c.first), r.peer("second", honest, "block")
				s := r.start(Options{}, first)
				block := r.want(s, "block")
				pass(oneWay)
				r.wantAsked(first, "block", 1)
				asked := time.Now()
				r.join(s, second)
				r.check(block.wait())
				// A race would also get the block, but not before a tick.
				if took := time.Since(asked); took != 4*fleetDelay {
					r.Errorf("it took %v, not a dial and a round trip", took)
				}
				if status := r.status(first); status.LastError != c.lastError || status.Reliability != 1 {
					r.Errorf("the first peer: %+v", status)
				}
			})
		})
	}
}

func TestAPeerThatRefusedIsAskedAgainLater(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		block := r.want(r.start(Options{}, p), "block")
		pass(10 * time.Second)
		// The waits double from 100 ms.
		if n := p.timesAsked(rawCID("block")); n < 5 || n > 8 {
			r.Errorf("asked %d times in 10 s", n)
		}
		p.hold(rawCID("block"), []byte("block"))
		r.check(block.wait())
	})
}

func TestASilentPeerIsDroppedAndDialedAgain(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", silent, "block")
		block := r.want(r.start(Options{}, p), "block")
		pass(defaultRequestTimeout - busyTick)
		if _, closes := p.links(); closes != 0 {
			r.Fatal("dropped before the request timeout")
		}
		r.wantAsked(p, "block", 1)
		p.locked(func() { p.behaviour = honest })
		r.check(block.wait())
		if dials, closes := p.links(); dials != 2 || closes != 1 || r.status(p).Reliability == 1 {
			r.Errorf("%d dials, %d closes, %+v", dials, closes, r.status(p))
		}
	})
}

func TestSilenceOnAnOldWireIsARefusalNotAFault(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest)
		p.implicit = true
		err := r.want(r.start(Options{}, p), "block").wait()
		r.wantError(err, ErrUnavailable, "http://a: does not have it")
		if dials, _ := p.links(); dials != 1 || r.status(p).Reliability != 1 {
			r.Errorf("%d dials, %+v", dials, r.status(p))
		}
	})
}

func TestAnIdlePeerRacesASilentOne(t *testing.T) {
	simulate(t, func(r *rig) {
		frozen, quick := r.peer("frozen", silent, "block"), r.peer("quick", honest, "block")
		s := r.start(Options{}, frozen)
		block := r.want(s, "block")
		pass(oneWay)
		r.wantAsked(frozen, "block", 1)
		asked := time.Now()
		r.join(s, quick)
		r.check(block.wait())
		if took := time.Since(asked); took > time.Second {
			r.Errorf("it took %v", took)
		}
		pass(oneWay)
		if !frozen.wasCancelled(rawCID("block")) {
			r.Error("the loser was not told")
		}

		// A block that crosses its cancel is a duplicate, even where blocks have no names.
		r.x.call(func() { r.x.removeMember(s.member(r.x.byID[quick.id])) })
		r.want(s, "next")
		pass(oneWay)
		r.wantAsked(frozen, "next", 1)
		frozen.unnamed = true
		frozen.send(rawCID("block"), []byte("block"))
		pass(oneWay)
		if n := s.Info().DuplicateBytes; n != int64(len("block")) || len(r.bans) > 0 || len(block.got) > 0 {
			r.Errorf("%d duplicate bytes, %d bans, %d more deliveries", n, len(r.bans), len(block.got))
		}
	})
}

func TestTheTimeoutNamesTheBlockAndEachPeersReason(t *testing.T) {
	simulate(t, func(r *rig) {
		empty, down := r.peer("empty", honest), r.peer("down", honest, "block")
		down.down = true
		began := time.Now()
		s := r.start(Options{Timeout: 3 * time.Second}, empty, down)
		err := r.want(s, "block").wait()
		r.wantError(err, ErrUnavailable, rawCID("block").String(), "in 3s", "http://empty: does not have it", "http://down: connection refused")
		if took := time.Since(began); took < 3*time.Second || took > 3*time.Second+busyTick {
			r.Errorf("it gave up after %v", took)
		}
		if info := s.End(err); info.State != Failed || info.Error != err.Error() {
			r.Errorf("%+v", info)
		}
	})
}

func TestEachBlockRestartsTheTimeout(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", silent)
		s := r.start(Options{Timeout: 3 * time.Second}, p)
		contents := []string{"0", "1", "2", "3"}
		for _, content := range contents {
			r.want(s, content)
		}
		for _, content := range contents {
			pass(2 * time.Second)
			p.send(rawCID(content), []byte(content))
		}
		pass(time.Minute) // with nothing wanted
		r.check(context.Cause(s.Context()))
		if n := s.Info().BlocksReceived; n != len(contents) {
			r.Errorf("%d blocks came", n)
		}
	})
}

func TestWithNoPeerOnlyAPatientSessionWaits(t *testing.T) {
	simulate(t, func(r *rig) {
		for _, patient := range []bool{false, true} {
			began := time.Now()
			err := r.want(r.start(Options{Patient: patient}), "block").wait()
			r.wantError(err, ErrUnavailable, "found no peer")
			if took := time.Since(began); patient != (took >= defaultTimeout) || !patient && took > time.Second {
				r.Errorf("patient=%v: it gave up after %v", patient, took)
			}
		}
	})
}

func TestPeersAreFoundByRoutingAndByProbes(t *testing.T) {
	search := func(cfg *Config) {
		cfg.Find = func(_ context.Context, _ cid.Cid, found func(peer.AddrInfo)) {
			found(peer.AddrInfo{ID: "http://routed"})
		}
		cfg.Neighbours = func() []peer.AddrInfo {
			return []peer.AddrInfo{{ID: "http://neighbour"}, {ID: "http://bystander"}}
		}
	}
	simulate(t, func(r *rig) {
		r.peer("routed", honest, "one")
		r.peer("neighbour", honest, "root", "two")
		bystander := r.peer("bystander", honest)
		s := r.start(Options{})
		one, two := r.want(s, "one"), r.want(s, "two")
		r.check(one.wait())
		r.check(two.wait())
		if dials, _ := bystander.links(); dials != 1 || len(bystander.asked()) > 0 {
			r.Errorf("a peer without the root was dialed %d times, and asked for %v", dials, bystander.asked())
		}
	}, search)
}

func TestAPausedSessionSendsNoWantsAndDoesNotTimeOut(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest, "in flight", "later")
		s := r.start(Options{}, p)
		inFlight := r.want(s, "in flight")
		pass(oneWay)
		r.check(r.x.Pause(s.ID()))
		later := r.want(s, "later")
		r.check(inFlight.wait())
		pass(2 * defaultTimeout)
		r.wantAsked(p, "later", 0)
		if state := s.Info().State; state != Paused {
			r.Errorf("it is %s", state)
		}
		r.check(r.x.Resume(s.ID()))
		r.check(later.wait())
	})
}

func TestCancelEndsASessionAndNoHandlerRunsAfterwards(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", silent)
		s := r.start(Options{}, p)
		block := r.want(s, "block")
		pass(oneWay)
		r.check(r.x.Cancel(s.ID()))
		err := block.wait()
		r.wantError(err, ErrCancelled)
		p.send(rawCID("block"), []byte("block"))
		pass(oneWay)
		if info := s.End(err); info.State != Cancelled || info.BlocksReceived != 1 || len(block.got) > 0 {
			r.Errorf("%+v, with %d deliveries", info, len(block.got))
		}
		if err := r.x.Cancel(s.ID()); err == nil {
			r.Error("an ended session was cancelled again")
		}
	})
}

func TestAHandlersErrorEndsOnlyItsOwnSession(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest, "block")
		full := errors.New("the disk is full")
		failing := r.start(Options{}, p)
		r.check(failing.submit(&request{cid: rawCID("block"), handle: func([]byte) error { return full }}))
		r.check(r.want(r.start(Options{}, p), "block").wait())
		r.wantError(failing.await(nil), full)
		r.wantAsked(p, "block", 1)
	})
}

func TestCloseEndsSessionsLinksAndWatchers(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", silent)
		events := r.x.Watch(r.Context())
		block := r.want(r.start(Options{}, p), "block")
		pass(oneWay)
		r.wantAsked(p, "block", 1)
		r.x.Close()
		r.wantError(block.wait(), ErrClosed)
		if _, closes := p.links(); closes != 1 {
			r.Errorf("the link was closed %d times", closes)
		}
		for range events { // must end
		}
		_, err := r.start(Options{}, p).Block(rawCID("block"))
		r.wantError(err, ErrClosed)
	})
}

func TestWatchersSeeASessionsLife(t *testing.T) {
	simulate(t, func(r *rig) {
		events := r.x.Watch(r.Context())
		s := r.start(Options{}, r.peer("a", honest, "block"))
		r.check(r.want(s, "block").wait())
		s.End(nil)
		var kinds []EventKind
		for len(events) > 0 {
			e := <-events
			kinds = append(kinds, e.Kind)
		}
		if !slices.Equal(kinds, []EventKind{Started, BlockReceived, SessionCompleted}) {
			r.Errorf("%v", kinds)
		}
	})
}

func TestWantsGoOutByPriorityThenDeadlineThenOrder(t *testing.T) {
	simulate(t, func(r *rig) {
		now := time.Now()
		wants := []struct {
			content string
			urgency scheduler.Urgency
		}{
			{"low", scheduler.Urgency{Priority: scheduler.Low}},
			{"first", scheduler.Urgency{Priority: scheduler.Normal}},
			{"second", scheduler.Urgency{Priority: scheduler.Normal}},
			{"due in an hour", scheduler.Urgency{Priority: scheduler.Normal, Deadline: now.Add(time.Hour)}},
			{"high", scheduler.Urgency{Priority: scheduler.High}},
			{"due in a second", scheduler.Urgency{Priority: scheduler.Low, Deadline: now.Add(time.Second)}},
		}
		p := r.peer("a", honest)
		s := r.start(Options{}, p)
		names := make(map[cid.Cid]string)
		for _, w := range wants {
			names[rawCID(w.content)] = w.content
			p.hold(rawCID(w.content), []byte(w.content))
			r.request(s, w.content, w.urgency)
		}
		pass(time.Second)
		var order []string
		for _, c := range p.asked() {
			order = append(order, names[c])
		}
		if !slices.Equal(order, []string{"due in a second", "high", "due in an hour", "first", "second", "low"}) {
			r.Errorf("%q", order)
		}
	})
}

func TestOnlyAMoreUrgentWantPassesAFullWindow(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", silent)
		s := r.start(Options{}, p)
		for i := range 10 {
			r.want(s, fmt.Sprint(i))
		}
		pass(time.Second)
		if n := len(p.asked()); n != minWindow>>20 {
			r.Fatalf("%d wants of 1 MiB are in flight", n)
		}
		r.request(s, "urgent", scheduler.Urgency{Priority: scheduler.Urgent})
		pass(oneWay)
		r.wantAsked(p, "urgent", 1)
	})
}

func TestAnOfflineSessionFailsOnlyTheCallThatLacksABlock(t *testing.T) {
	simulate(t, func(r *rig) {
		p := r.peer("a", honest, "missing")
		r.keep(rawCID("held"), []byte("held"))
		s := r.start(Options{Offline: true}, p)
		_, err := s.Block(rawCID("missing"))
		r.wantError(err, ErrUnavailable, "does not hold")
		r.check(r.want(s, "held").wait())
		pass(time.Second)
		if dials, _ := p.links(); dials != 0 {
			r.Error("it dialed")
		}
	})
}
