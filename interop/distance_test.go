//go:build interop

package interop

import (
	"encoding/json"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// far is a link that needs several connections, and takes a few seconds over a small model.
var far = rig.Link{Rate: 100_000_000, FlowRate: 20_000_000, RoundTrip: 20 * time.Millisecond, Loss: 0.0001}

func nearHost(t *testing.T, r *rig.Rig) *rig.Host {
	return must(r.Host(must(r.Network())(t), 0))(t)
}

func TestALongLinkIsCrossedOnSeveralConnectionsOfEachTransport(t *testing.T) {
	t.Parallel()
	for transport, name := range map[rig.Transport]string{rig.TCP: "tcp", rig.QUIC: "quic", rig.WebSocket: "websocket"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			file := generatedModel(t, r, synth.Spec{Size: 32 << 20})
			seeder := tswapDaemon(t, r, rig.TswapOptions{Host: nearHost(t, r), Transport: transport})
			root, out := must(seeder.Add(file))(t), r.Path("out")
			fetcher := r.Tswap(rig.TswapOptions{Host: must(r.FarHost(seeder.Host, far))(t)})
			got := must(fetcher.Get(root, out, "--from", seeder.Addr, "--max-connections", "6"))(t)
			checkSame(t, out, file)
			if p := got.Peers[0]; p.Connections < 2 || p.Connections > 6 || p.Transport != name || got.WireBytes > got.Bytes*8/10 {
				t.Errorf("%+v", got)
			}
		})
	}
}

func TestASenderUsesBBRWhereTheRouteLetsIt(t *testing.T) {
	t.Parallel()
	for allowed, want := range map[bool]string{true: "bbr", false: "cubic"} {
		r, link := newRig(t), far
		link.AnyCongestion = allowed
		seeder := tswapDaemon(t, r, rig.TswapOptions{Host: nearHost(t, r)})
		if said := must(seeder.Run("doctor"))(t); !strings.Contains(said, "TCP uses BBR") {
			t.Logf("this system allows no BBR, so the route's own must be used:\n%s", said)
			want = "cubic"
		}
		fetcher := r.Tswap(rig.TswapOptions{Host: must(r.FarHost(seeder.Host, link))(t)})
		check(t, fetcher.StartDaemon("--peer", seeder.Addr))
		waitFor(t, "they are connected", func() (bool, string) { return connectedAt(t, seeder, fetcher.ID) != "", "" })
		if listed := must(seeder.Run("peers"))(t); !strings.Contains(listed, "1 tcp") {
			t.Errorf("peers printed:\n%s", listed)
		}
		for _, n := range []*rig.Tswap{seeder, fetcher} {
			sockets := must(r.Run(rig.Command{Host: n.Host, Args: []string{"ss", "-Hti", "not", "dst", "127.0.0.1"}}))(t)
			if got := regexp.MustCompile(`bbr|cubic|reno`).FindString(sockets); got != want {
				t.Errorf("allowed %v, and the socket uses %q:\n%s", allowed, got, sockets)
			}
		}
	}
}

func TestWhatIsSharedByHandIsNotHeldToTheDefaultLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	shared := generatedModel(t, r, synth.Spec{Size: 24 << 20, Seed: 1})
	added := generatedModel(t, r, synth.Spec{Size: 24 << 20, Seed: 2})
	seeder := r.Tswap(rig.TswapOptions{Host: must(r.PublicHost(internet))(t), Flags: []string{"--compression", "off"}})
	strangers := must(r.PublicHost(internet))(t)
	throttled := func(root string) bool {
		got := must(r.Tswap(rig.TswapOptions{Host: strangers}).Get(root, r.Path("out"), "--from", seeder.Addr))(t)
		return got.Peers[0].Throttled > 0
	}
	restart := func(flags ...string) {
		check(t, seeder.StopDaemon())
		check(t, seeder.StartDaemon(flags...))
	}
	restart()
	var share struct{ CID string }
	check(t, json.Unmarshal([]byte(must(seeder.Run("share", "--json", shared))(t)), &share))
	if throttled(share.CID) {
		t.Error("what is shared was held back")
	}
	if !throttled(must(seeder.Add(added))(t)) {
		t.Error("what is only added was not")
	}
	restart()
	if throttled(share.CID) {
		t.Error("what is shared was held back after a restart")
	}
	restart("--stranger-limit", "10MB")
	if !throttled(share.CID) {
		t.Error("a limit that was set did not hold")
	}
}

// libp2p by itself admits 8.
func TestManyFetchersBehindOneAddressAreAllConnectedAtOnce(t *testing.T) {
	t.Parallel()
	const fleet = 20
	r := newRig(t)
	internet := must(r.Internet())(t)
	seeder := tswapDaemon(t, r, rig.TswapOptions{Host: must(r.PublicHost(internet))(t)})
	office := behindNAT(t, r, internet, rig.Cone, 2)
	var ids []string
	for range fleet {
		fetcher := r.Tswap(rig.TswapOptions{Host: office})
		check(t, fetcher.StartDaemon("--peer", seeder.Addr))
		ids = append(ids, fetcher.ID)
	}
	for _, id := range ids {
		waitFor(t, "each is connected", func() (bool, string) { return connectedAt(t, seeder, id) != "", id })
	}
}
