package tensorswap_test

import (
	"math/rand/v2"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/tensorswap/tswap/bench/virtual"
	"github.com/tensorswap/tswap/internal/wire"
)

const mbit = 1e6

var model = sync.OnceValue(func() *virtual.Model { return virtual.NewModel(64) })

// capped is a link that takes eight connections to fill. A fetch of model lasts long enough
// for several trials.
var capped = virtual.Link{Rate: 40 * mbit, RoundTrip: 40 * time.Millisecond, FlowRates: map[string]float64{wire.TCP: 5 * mbit, wire.QUIC: 5 * mbit}}

// fetch runs a fetch in virtual time. during is called for each block, and after once it has
// succeeded. Either may be nil.
func fetch(t *testing.T, link virtual.Link, m *virtual.Model, o virtual.Options, during func(*virtual.Pair, int), after func(*virtual.Pair, virtual.Result)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		pair := virtual.NewPair(link, m, o)
		defer pair.Close()
		result, err := pair.Fetch(t.Context(), func(arrived int) {
			if during != nil {
				during(pair, arrived)
			}
		})
		if err != nil {
			t.Fatal(err)
		}
		if result.BlocksFailed > 0 {
			t.Errorf("%d blocks failed", result.BlocksFailed)
		}
		if after != nil {
			after(pair, result)
		}
	})
}

func openConns(p *virtual.Pair) (open []*virtual.Conn) {
	for _, c := range p.Conns() {
		if c.Open() {
			open = append(open, c)
		}
	}
	return open
}

func TestLanesFillALinkWhicheverSideCanDial(t *testing.T) {
	t.Parallel()
	for _, providerDials := range []bool{false, true} {
		fetch(t, capped, model(), virtual.Options{ProviderDials: providerDials}, nil, func(p *virtual.Pair, r virtual.Result) {
			if share := r.Rate(0.25, 0.9) / capped.Rate; share < 0.85 || r.Sources[0].Connections < 8 || r.DuplicateBytes > 0 {
				t.Errorf("the provider dials: %v; %.2f of the link, %d duplicate bytes, %+v", providerDials, share, r.DuplicateBytes, r.Sources)
			}
			time.Sleep(5 * time.Second)
			if n := len(openConns(p)); n != 1 {
				t.Errorf("%d connections outlive the fetch", n)
			}
		})
	}
}

func TestLanesThatAddNothingAreDropped(t *testing.T) {
	t.Parallel()
	for _, link := range []virtual.Link{{Rate: 20 * mbit, RoundTrip: 30 * time.Millisecond}, {Rate: 100 * mbit, RoundTrip: 200 * time.Microsecond}} {
		var tried, dropped bool
		fetch(t, link, model(), virtual.Options{}, func(p *virtual.Pair, _ int) {
			tried = tried || len(openConns(p)) >= 4
			dropped = dropped || tried && len(openConns(p)) <= 2
		}, func(_ *virtual.Pair, r virtual.Result) {
			if share := r.Rate(0.1, 1) / link.Rate; !dropped || share < 0.95 {
				t.Errorf("%+v: tried %v, dropped %v, at %.2f of the link", link, tried, dropped, share)
			}
		})
	}
}

func TestEachSideLimitsTheConnections(t *testing.T) {
	t.Parallel()
	const release = -1
	for _, c := range []struct{ fetcher, provider, want int }{{3, 0, 3}, {0, 5, 5}, {1, 0, 1}, {0, 1, 1}, {release, 0, 1}, {0, release, 1}} {
		o := virtual.Options{FetcherMost: c.fetcher, ProviderMost: c.provider}
		fetch(t, capped, virtual.NewModel(20), o, nil, func(_ *virtual.Pair, r virtual.Result) {
			if got := r.Sources[0].Connections; got != c.want {
				t.Errorf("%+v: %d connections", c, got)
			}
		})
	}
}

func TestAShortFetchMakesOneConnection(t *testing.T) {
	t.Parallel()
	link := virtual.Link{Rate: 100 * mbit, RoundTrip: 100 * time.Millisecond}
	var with, without time.Duration
	fetch(t, link, virtual.NewModel(8), virtual.Options{}, nil, func(p *virtual.Pair, r virtual.Result) {
		with = r.Arrivals[7]
		if n := len(p.Conns()); n != 1 {
			t.Errorf("%d connections", n)
		}
	})
	fetch(t, link, virtual.NewModel(8), virtual.Options{ProviderMost: -1}, nil, func(_ *virtual.Pair, r virtual.Result) { without = r.Arrivals[7] })
	if with > without*105/100 {
		t.Errorf("it took %v, and %v from a provider that has no lanes", with, without)
	}
}

func TestATransferMovesToTheFasterTransport(t *testing.T) {
	t.Parallel()
	for slow, fast := range map[string]string{wire.QUIC: wire.TCP, wire.TCP: wire.QUIC} {
		link := virtual.Link{Rate: 40 * mbit, RoundTrip: 40 * time.Millisecond, FlowRates: map[string]float64{slow: 1 * mbit}}
		fetch(t, link, model(), virtual.Options{First: slow}, nil, func(p *virtual.Pair, r virtual.Result) {
			var onFast int64
			for _, c := range p.Conns() {
				if c.Transport == fast {
					onFast += c.Carried()
				}
			}
			if onFast < r.WireBytes*9/10 || r.Sources[0].Transport != fast {
				t.Errorf("%s carried %d of %d bytes; %+v", fast, onFast, r.WireBytes, r.Sources)
			}
		})
	}
}

func TestATransportThatDoesNotAnswerGivesWayToTheOther(t *testing.T) {
	t.Parallel()
	for blocked, first := range map[string]string{wire.QUIC: wire.TCP, wire.TCP: wire.QUIC} {
		link := capped
		link.Blocked = blocked
		fetch(t, link, model(), virtual.Options{First: first}, nil, func(_ *virtual.Pair, r virtual.Result) {
			if share := r.Rate(0.4, 0.9) / link.Rate; share < 0.85 {
				t.Errorf("with %s blocked, %.2f of the link", blocked, share)
			}
		})
	}
}

func TestAllLanesShareTheUploadLimit(t *testing.T) {
	t.Parallel()
	const limit = 20 * mbit
	fetch(t, capped, model(), virtual.Options{UploadLimit: limit / 8}, nil, func(_ *virtual.Pair, r virtual.Result) {
		if rate := r.Rate(0.25, 1); rate > 1.05*limit || rate < 0.85*limit || r.Sources[0].Connections < 4 {
			t.Errorf("%.0f bits a second; %+v", rate, r.Sources)
		}
	})
}

func TestALostOrFrozenLaneHoldsNothingUp(t *testing.T) {
	t.Parallel()
	var undisturbed time.Duration
	fetch(t, capped, model(), virtual.Options{}, nil, func(_ *virtual.Pair, r virtual.Result) { undisturbed = r.Arrivals[63] })
	for name, c := range map[string]struct {
		at   int
		harm func(*virtual.Conn)
	}{
		"lost midway": {30, (*virtual.Conn).Break}, "frozen midway": {30, (*virtual.Conn).Freeze},
		"lost near the end": {61, (*virtual.Conn).Break}, "frozen near the end": {61, (*virtual.Conn).Freeze},
	} {
		var harmed bool
		fetch(t, capped, model(), virtual.Options{}, func(p *virtual.Pair, arrived int) {
			if open := openConns(p); arrived == c.at && len(open) > 4 {
				harmed = true
				for _, conn := range open[1:3] {
					c.harm(conn)
				}
			}
		}, func(p *virtual.Pair, r virtual.Result) {
			if late := r.Arrivals[63] - undisturbed; !harmed || late > 2*time.Second || !p.Conns()[0].Open() {
				t.Errorf("%s: harmed %v, %v late, first connection open: %v", name, harmed, late, p.Conns()[0].Open())
			}
		})
	}
}

func TestAFetchFinishesWhicheverConnectionsBreak(t *testing.T) {
	t.Parallel()
	m := virtual.NewModel(24)
	for seed := range uint64(8) {
		random := rand.New(rand.NewPCG(seed, 0))
		link := virtual.Link{
			Rate: (10 + 200*random.Float64()) * mbit, RoundTrip: time.Duration(1+random.IntN(200)) * time.Millisecond,
			FlowRates: map[string]float64{wire.TCP: (2 + 10*random.Float64()) * mbit, wire.QUIC: (2 + 10*random.Float64()) * mbit},
		}
		broken := 0
		fetch(t, link, m, virtual.Options{ProviderDials: seed%2 == 0}, func(p *virtual.Pair, arrived int) {
			if open := openConns(p); arrived%3 == 0 && len(open) > 0 {
				open[random.IntN(len(open))].Break()
				broken++
			}
		}, func(_ *virtual.Pair, r virtual.Result) {
			if broken < 4 || len(r.Arrivals) != 24 {
				t.Errorf("seed %d: %d blocks, and %d connections broken", seed, len(r.Arrivals), broken)
			}
		})
	}
}
