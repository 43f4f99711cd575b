package peerscore

import (
	"math"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

var t0 = time.Unix(1_800_000_000, 0)

const p = peer.ID("p")

func TestScoreFollowsTheFormula(t *testing.T) {
	m := Metrics{Latency: 250 * time.Millisecond, Bandwidth: 25e6, Reliability: 0.9, Sent: 1, Received: 3}
	// 0.3*0.8 + 0.3*2 + 0.3*0.9 + 0.1*0.5
	if got := m.Score(); math.Abs(got-1.16) > 1e-9 {
		t.Fatalf("score %v, want 1.16", got)
	}
}

func TestEachStrategyPicksItsOwnPeer(t *testing.T) {
	ms := time.Millisecond
	candidates := []Candidate{
		{Metrics{Latency: 1 * ms, Bandwidth: 1e6, Reliability: 1}, 5, 5},
		{Metrics{Latency: 900 * ms, Bandwidth: 11e6, Reliability: 0.5}, 5, 4},
		{Metrics{Latency: 10 * ms, Bandwidth: 10e6, Reliability: 1}, 5, 3},
		{Metrics{Latency: 50 * ms, Bandwidth: 1e6, Reliability: 1}, 5, 1},
		{Metrics{Latency: 50 * ms, Bandwidth: 1e6, Reliability: 1}, 0, 2},
	}
	for want, s := range []Strategy{FastestFirst, HighestBandwidth, BestScore, RoundRobin, LeastLoaded} {
		if got := s.Pick(candidates); got != want {
			t.Errorf("%s picked %d, want %d", s, got, want)
		}
		if parsed, err := ParseStrategy(string(s)); parsed != s || err != nil {
			t.Errorf("parsing %s: %v", s, err)
		}
	}
	if _, err := ParseStrategy("fastest"); err == nil {
		t.Error("an unknown strategy was accepted")
	}
}

func TestBackoffDoublesWithinItsJitterAndNeverOverflows(t *testing.T) {
	for attempt, want := range map[int]time.Duration{0: 100 * time.Millisecond, 3: 800 * time.Millisecond, 9: 30 * time.Second, math.MaxInt: 30 * time.Second} {
		for random, factor := range map[float64]float64{0: 0.8, 0.5: 1, 1: 1.2} {
			if got := Backoff(attempt, random); math.Abs(float64(got)-float64(want)*factor) > 10 {
				t.Errorf("attempt %d, random %v: %v", attempt, random, got)
			}
		}
	}
}

func TestBreakerOpensProbesAndThenClosesOrBans(t *testing.T) {
	for _, probeWorks := range []bool{true, false} {
		var table Table
		for i := range 5 {
			if got := table.Status(p, t0).Breaker; got != Closed {
				t.Fatalf("%s after %d failures", got, i)
			}
			table.Failure(p, "timeout", t0)
		}
		later := t0.Add(10 * time.Second)
		if a, b := table.Status(p, later.Add(-1)), table.Status(p, later); a.Breaker != Open || b.Breaker != HalfOpen || b.State == Failed {
			t.Fatalf("%+v, then %+v", a, b)
		}
		if probeWorks {
			table.Success(p, 1, later)
		} else {
			table.Failure(p, "timeout", later)
		}
		s := table.Status(p, later)
		if probeWorks && (s.Breaker != Closed || s.State == Failed) || !probeWorks && !strings.Contains(s.BanReason, "6 failures in a row") {
			t.Errorf("probe works=%v: %+v", probeWorks, s)
		}
	}
}

func TestALowScoreBansButAPureSeederIsSafe(t *testing.T) {
	var table Table
	table.Success(p, 1<<30, t0)
	table.Latency(p, time.Minute, t0)
	if s := table.Status(p, t0); s.State == Failed || s.Debt() != -1 {
		t.Fatalf("%+v", s)
	}
	for range 4 {
		table.Failure(p, "timeout", t0)
	}
	if s := table.Status(p, t0); !strings.HasPrefix(s.BanReason, "score 0.0") {
		t.Fatalf("%+v", s)
	}
}

func TestBansGrowToAnHourAndCanBeLifted(t *testing.T) {
	var table Table
	now := t0
	for _, minutes := range []time.Duration{1, 2, 4, 8, 16, 32, 60, 60} {
		table.Corrupt(p, "bad block", now)
		table.Corrupt(p, "the same offence", now)
		s := table.Status(p, now)
		if s.BannedUntil.Sub(now) != minutes*time.Minute || s.BanReason != "bad block" {
			t.Fatalf("want %d minutes: %+v", minutes, s)
		}
		now = s.BannedUntil
	}
	if table.Unban(p, now) || !table.Unban(p, now.Add(-1)) || table.Status(p, now.Add(-1)).State == Failed {
		t.Fatal("Unban must lift a ban in force, and no other")
	}
}

func TestAnUnreachablePeerIsProbedAndNeverBanned(t *testing.T) {
	var table Table
	for i := range 100 {
		table.Unreachable(p, "refused", t0)
		s := table.Status(p, t0)
		if s.State != Disconnected || s.Breaker != Closed || s.Partitioned != (i >= 4) || s.Partitioned != s.NextDial.Equal(t0.Add(10*time.Second)) {
			t.Fatalf("after %d dials: %+v", i+1, s)
		}
	}
	for after, want := range map[time.Duration]bool{29 * time.Second: true, 30 * time.Second: false} {
		for range 5 {
			table.Unreachable(p, "refused", t0)
		}
		table.Reached(p, t0)
		if table.Status(p, t0).Partitioned {
			t.Fatal("still partitioned after a probe got through")
		}
		table.Unreachable(p, "refused", t0.Add(after))
		if got := table.Status(p, t0.Add(after)).Partitioned; got != want {
			t.Errorf("one failed dial %v after recovery: partitioned=%v", after, got)
		}
	}
}

func TestACrowdOfIdentitiesNeitherGrowsTheTableNorLiftsABan(t *testing.T) {
	var table Table
	table.Corrupt(p, "bad block", t0)
	now := t0.Add(time.Second)
	for i := range 3 * maxRecords {
		table.Sent(peer.ID(strconv.Itoa(i)), 1, now)
	}
	if all := table.All(now); len(all) > maxRecords || all[p].State != Failed {
		t.Fatalf("%d records; the banned peer is %q", len(all), all[p].State)
	}
}
