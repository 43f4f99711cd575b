//go:build interop

package interop

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// behindNAT returns a host in a home of its own. Each has another local address,
// so that one's dial to the other's does not reach itself.
func behindNAT(t *testing.T, r *rig.Rig, internet *rig.Internet, kind rig.NAT, last int32) *rig.Host {
	t.Helper()
	return must(r.HomeHost(must(r.Home(internet, kind))(t), last))(t)
}

type identity struct {
	ShareAddrs  []string `json:"share_addrs"`
	ShareCaveat string   `json:"share_caveat"`
}

// relayedAddrs waits until a daemon has a relay, and returns what share would print.
func relayedAddrs(t *testing.T, n *rig.Tswap) string {
	t.Helper()
	var id identity
	waitFor(t, "it has a relay", func() (bool, string) {
		check(t, n.RunJSON(&id, "id", "--json"))
		return slices.ContainsFunc(id.ShareAddrs, func(a string) bool { return strings.Contains(a, "p2p-circuit") }), fmt.Sprint(id)
	})
	return strings.Join(id.ShareAddrs, ",")
}

// connectedAt returns the address by which a daemon is connected to a peer.
func connectedAt(t *testing.T, n *rig.Tswap, id string) string {
	t.Helper()
	var list struct{ Peers []struct{ ID, Addr string } }
	check(t, n.RunJSON(&list, "peers", "--json"))
	for _, p := range list.Peers {
		if p.ID == id {
			return p.Addr
		}
	}
	return ""
}

func TestTwoNodesBehindNATsMeetThroughKubosRelayAndFinishDirectly(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	hub := bootstrapKubo(t, r, internet)
	join := "TSWAP_BOOTSTRAP=" + hub.Addr
	file := generatedModel(t, r, synth.Spec{Size: 16 << 20})

	seeder := must(r.PublicTswap(behindNAT(t, r, internet, rig.Cone, 2), join))(t)
	seeder.Daemon = must(seeder.Start("share", "--json", file))(t)
	var shared struct{ CID, Command string }
	check(t, json.Unmarshal([]byte(must(seeder.Daemon.Line(`"command"`))(t)), &shared))
	// On a busy machine the relay may come after share has stopped waiting for it.
	if said := seeder.Daemon.Stderr(); !strings.Contains(shared.Command, "p2p-circuit") && !strings.Contains(said, "local network only") {
		t.Errorf("share printed %s, and said %s", shared.Command, said)
	}
	var id struct{ ID string }
	check(t, seeder.RunJSON(&id, "id", "--json"))
	addrs := relayedAddrs(t, seeder)

	for name, flags := range map[string][]string{"by the printed addresses": {"--from", addrs, "--bootstrap", "none"}, "by CID alone": nil} {
		t.Run(name, func(t *testing.T) {
			fetcher := must(r.PublicTswap(behindNAT(t, r, internet, rig.Cone, 3), join))(t)
			checkFinds(t, r, fetcher, shared.CID, file, id.ID, append(flags, "--timeout", "2m")...)
		})
	}
	if relayed := must(hub.Host.Traffic())(t).Sent; relayed > 1<<20 {
		t.Errorf("the relay sent %d bytes", relayed)
	}
	check(t, seeder.StopDaemon())
}

func TestWhereNoHoleCanBePunched(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	file := generatedModel(t, r, synth.Spec{Size: 4 << 20})
	there, here := behindNAT(t, r, internet, rig.Symmetric, 2), behindNAT(t, r, internet, rig.Symmetric, 3)
	// All of these nodes are private: a named relay needs no public network.
	seed := func(kind string) (seeder *rig.Tswap, root, addrs string) {
		relay := startTswap(t, r.Tswap(rig.TswapOptions{Host: must(r.PublicHost(internet))(t)}), "--relay-server", kind)
		seeder = startTswap(t, r.Tswap(rig.TswapOptions{Host: there}), "--relay", relay.Addr)
		return seeder, must(seeder.Add(file))(t), relayedAddrs(t, seeder)
	}
	t.Run("a cap is explained", func(t *testing.T) {
		_, root, addrs := seed("capped")
		_, err := r.Tswap(rig.TswapOptions{Host: here}).Get(root, r.Path("out"), "--from", addrs, "--timeout", "10s")
		checkFails(t, err, "its relay carries only 128 KiB, for 2m0s", "--relay-server uncapped")
	})
	t.Run("an uncapped relay carries the model", func(t *testing.T) {
		seeder, root, addrs := seed("uncapped")
		checkFinds(t, r, r.Tswap(rig.TswapOptions{Host: here}), root, file, seeder.ID, "--from", addrs)
	})
}

func TestATransferLeavesAnUncappedRelayOnceAHoleIsPunched(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	relay := startTswap(t, r.Tswap(rig.TswapOptions{Host: must(r.PublicHost(internet))(t)}), "--relay-server", "uncapped")
	seeder := startTswap(t, r.Tswap(rig.TswapOptions{Host: behindNAT(t, r, internet, rig.Cone, 2)}), "--relay", relay.Addr, "--upload-limit", "200kB")
	fetcher := r.Tswap(rig.TswapOptions{Host: behindNAT(t, r, internet, rig.Cone, 3)})
	root := must(seeder.Add(generatedModel(t, r, synth.Spec{Tensors: 1000, TensorSize: 32 << 10})))(t)
	must(fetcher.Start("get", root, "-o", r.Path("out"), "--from", relayedAddrs(t, seeder)))(t)

	var onRelay, atSeeder int64
	waitFor(t, "the blocks go past the relay", func() (bool, string) {
		relayed, sent := must(relay.Host.Traffic())(t).Sent, must(seeder.Host.Traffic())(t).Sent
		if relayed > onRelay+32<<10 {
			onRelay, atSeeder = relayed, sent
		}
		return sent > atSeeder+500<<10, fmt.Sprintf("%d through the relay, of %d", relayed, sent)
	})
}

func TestNeighboursFindEachOtherByMDNS(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	home := must(r.Home(must(r.Internet())(t), rig.Cone))(t)
	seeder := startTswap(t, must(r.PublicTswap(must(r.HomeHost(home, 2))(t)))(t))
	folder, here := twoFiles(t, r), must(r.HomeHost(home, 3))(t)
	root := must(seeder.Add(folder))(t)
	checkFinds(t, r, must(r.PublicTswap(here))(t), root, folder, seeder.ID)

	var id identity
	check(t, seeder.RunJSON(&id, "id", "--json"))
	if !strings.Contains(id.ShareCaveat, "local network only") {
		t.Errorf("share would say %q", id.ShareCaveat)
	}
	_, err := must(r.PublicTswap(here, "TSWAP_MDNS=false"))(t).Get(root, r.Path("out"), "--timeout", "2s")
	checkFails(t, err, "found no peer")

	kubo := kuboDaemon(t, r, rig.KuboOptions{Host: here, Config: map[string]any{"Discovery.MDNS.Enabled": true}})
	checkKuboGets(t, r, kubo, root, folder)
}

func TestALANRouteWinsOverTheWayRoundThroughARelay(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	home := must(r.Home(internet, rig.Symmetric))(t)
	relay := startTswap(t, r.Tswap(rig.TswapOptions{Host: must(r.PublicHost(internet))(t)}), "--relay-server", "uncapped")
	seeder := startTswap(t, must(r.PublicTswap(must(r.HomeHost(home, 2))(t)))(t), "--relay", relay.Addr)
	relayedAddrs(t, seeder)
	fetcher := startTswap(t, must(r.PublicTswap(must(r.HomeHost(home, 3))(t)))(t), "--peer", relay.Addr+"/p2p-circuit/p2p/"+seeder.ID)
	waitFor(t, "they are connected at home", func() (bool, string) {
		at := connectedAt(t, fetcher, seeder.ID)
		return strings.HasPrefix(at, "/ip4/"+seeder.Host.IP()+"/"), at
	})
	file := generatedModel(t, r, synth.Spec{Size: 4 << 20})
	checkFinds(t, r, fetcher, must(seeder.Add(file))(t), file, seeder.ID)
	if relayed := must(relay.Host.Traffic())(t).Sent; relayed > 1<<20 {
		t.Errorf("the relay sent %d bytes", relayed)
	}
}

func TestPrivateAndOfflineNodesSendNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	host, other := must(r.PublicHost(internet))(t), must(r.PublicHost(internet))(t)
	const nobody = "12D3KooWE5fWRpgyqmNrgjD4tLJ2Hpty4U4hXvhqUBHiZaTt5hXV"
	bootstrap, router := "/ip4/"+other.IP()+"/tcp/4001/p2p/"+nobody, "http://"+other.IP()
	folder := twoFiles(t, r)

	public := must(r.PublicTswap(host, "TSWAP_BOOTSTRAP="+bootstrap, "TSWAP_ROUTERS="+router))(t)
	root := must(public.Add(folder))(t)
	must(public.Run("id"))(t)
	must(public.Run("pin", "ls"))(t)

	private := startTswap(t, r.Tswap(rig.TswapOptions{Host: host}), "--bootstrap", bootstrap, "--router", router)
	must(private.Run("name", "publish", must(private.Add(twoFiles(t, r)))(t)))(t)
	must(private.Run("doctor"))(t)
	for _, ref := range []string{root, "/ipns/" + nobody, "/ipns/models.invalid"} {
		_, err := private.Get(ref, r.Path("out"))
		checkFails(t, err, "")
	}
	if sent := must(host.Traffic())(t).Sent; sent != 0 {
		t.Errorf("%d bytes were sent", sent)
	}
	// The counter does see a node that joins.
	startTswap(t, public)
	waitFor(t, "a public daemon has sent something", func() (bool, string) { return must(host.Traffic())(t).Sent > 0, "nothing" })
}
