//go:build interop

package interop

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/rig"
)

// waitFor polls for what no event announces. happened returns what it saw.
func waitFor(t *testing.T, what string, happened func() (bool, string)) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(200 * time.Millisecond) {
		ok, saw := happened()
		if ok {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s; the last seen: %s", what, saw)
		}
	}
}

// waitToPrint runs a command until it succeeds and prints text.
func waitToPrint(t *testing.T, n *rig.Node, text string, args ...string) {
	t.Helper()
	waitFor(t, fmt.Sprintf("%v prints %q", args, text), func() (bool, string) {
		out, err := n.Run(args...)
		return err == nil && strings.Contains(out, text), fmt.Sprint(out, err)
	})
}

func checkFails(t *testing.T, err error, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if err == nil || !strings.Contains(err.Error(), text) {
			t.Fatalf("got the error %v; want one with %q", err, text)
		}
	}
}

// twoFiles makes a folder whose content no other call's has. weights.bin has
// several chunks.
func twoFiles(t *testing.T, r *rig.Rig) string {
	t.Helper()
	dir := r.Path("folder")
	check(t, os.Mkdir(dir, 0o755))
	check(t, os.WriteFile(filepath.Join(dir, "config.json"), []byte(dir), 0o644))
	check(t, os.WriteFile(filepath.Join(dir, "weights.bin"), []byte(strings.Repeat(dir, 3<<20/len(dir))), 0o644))
	return dir
}

func startTswap(t *testing.T, n *rig.Tswap, flags ...string) *rig.Tswap {
	t.Helper()
	check(t, n.StartDaemon(flags...))
	t.Cleanup(func() { check(t, n.StopDaemon()) })
	return n
}

// dhtClient is a kubo that is in nobody's table, so that no lookup stumbles on it.
func dhtClient(t *testing.T, r *rig.Rig, host *rig.Host, bootstrap *rig.Kubo) *rig.Kubo {
	t.Helper()
	// The older provider says when it is done.
	config := map[string]any{"Routing.Type": "dhtclient", "Provide.DHT.SweepEnabled": false}
	return kuboDaemon(t, r, rig.KuboOptions{Host: host, Config: config}, bootstrap.Addr)
}

func provide(t *testing.T, provider, witness *rig.Kubo, root string) {
	t.Helper()
	waitFor(t, "kubo has announced", func() (bool, string) {
		_, err := provider.Run("routing", "provide", root)
		out, _ := witness.Run("routing", "findprovs", "-n", "1", "--timeout", "2s", root)
		return strings.Contains(out, provider.ID), fmt.Sprint(out, err)
	})
}

func checkFinds(t *testing.T, r *rig.Rig, us *rig.Tswap, ref, original, source string, flags ...string) {
	t.Helper()
	out := r.Path("out")
	got := must(us.Get(ref, out, flags...))(t)
	checkSame(t, out, original)
	if len(got.Peers) != 1 || got.Peers[0].ID != source {
		t.Errorf("it came from %+v, not from %s", got.Peers, source)
	}
}

// checkKuboFinds has kubo look up a folder of twoFiles, and fetch it.
func checkKuboFinds(t *testing.T, r *rig.Rig, kubo *rig.Kubo, us *rig.Tswap, root, original string) {
	t.Helper()
	waitToPrint(t, &kubo.Node, us.ID, "routing", "findprovs", "-n", "1", root)
	checkKuboGets(t, r, kubo, root, original)
	for file := range strings.FieldsSeq(must(kubo.Run("refs", root))(t)) {
		waitToPrint(t, &kubo.Node, us.ID, "routing", "findprovs", file)
	}
	chunk := strings.Fields(must(kubo.Run("refs", root+"/weights.bin"))(t))[0]
	if strings.Contains(must(kubo.Run("routing", "findprovs", chunk))(t), us.ID) {
		t.Error("a chunk was announced")
	}
}

// checkNamesPassBothWays has each side publish two versions, and the other follow.
func checkNamesPassBothWays(t *testing.T, r *rig.Rig, kubo *rig.Kubo, us, reader *rig.Tswap, flags ...string) {
	t.Helper()
	for range 2 {
		ours := must(us.Add(twoFiles(t, r)))(t)
		name := strings.TrimSpace(must(us.Run("name", "publish", ours))(t))
		if got := must(kubo.Run("name", "resolve", "--nocache", name))(t); strings.TrimSpace(got) != "/ipfs/"+ours {
			t.Errorf("kubo resolves %s to %s, not to %s", name, got, ours)
		}

		folder := twoFiles(t, r)
		theirs := must(kubo.Add(folder))(t)
		name = strings.TrimSpace(must(kubo.Run("name", "publish", "-Q", theirs))(t))
		provide(t, kubo, kubo, theirs)
		checkFinds(t, r, reader, "/ipns/"+name+"/weights.bin", filepath.Join(folder, "weights.bin"), kubo.ID, flags...)
	}
}

func TestAPrivateSwarmAroundOneKubo(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	hub := kuboDaemon(t, r, rig.KuboOptions{})
	third, us := dhtClient(t, r, nil, hub), r.Tswap(rig.TswapOptions{})

	t.Run("we find what a third node provides", func(t *testing.T) {
		folder := twoFiles(t, r)
		root := must(third.Add(folder))(t)
		provide(t, third, hub, root)
		checkFinds(t, r, us, root, folder, third.ID, "--peer", hub.Addr)
		checkFinds(t, r, r.Tswap(rig.TswapOptions{}), root+"/config.json", filepath.Join(folder, "config.json"), third.ID, "--peer", hub.Addr)
	})
	earlier := twoFiles(t, r)
	earlierRoot := must(us.Add(earlier))(t)
	startTswap(t, us, "--peer", hub.Addr)
	t.Run("kubo finds what we added before the start, and after", func(t *testing.T) {
		checkKuboFinds(t, r, third, us, earlierRoot, earlier)
		later := twoFiles(t, r)
		checkKuboFinds(t, r, third, us, must(us.Add(later))(t), later)
	})
	t.Run("names", func(t *testing.T) {
		checkNamesPassBothWays(t, r, third, us, r.Tswap(rig.TswapOptions{}), "--peer", hub.Addr)
	})
}

// gatewayOf returns the URL of a kubo's gateway.
func gatewayOf(t *testing.T, k *rig.Kubo) string {
	t.Helper()
	return strings.TrimSpace(string(must(os.ReadFile(filepath.Join(k.Repo, "gateway")))(t)))
}

// bootstrapKubo serves the WAN DHT, AutoNAT, a capped relay and delegated routing.
func bootstrapKubo(t *testing.T, r *rig.Rig, internet *rig.Internet) *rig.Kubo {
	t.Helper()
	host := must(r.PublicHost(internet))(t)
	return kuboDaemon(t, r, rig.KuboOptions{Host: host, Config: map[string]any{
		"Routing.Type": "dhtserver", "Internal.Libp2pForceReachability": "public",
		"Gateway.ExposeRoutingAPI": true, "Addresses.Gateway": "/ip4/" + host.IP() + "/tcp/0",
	}})
}

type doctorReport struct {
	Checks []struct{ Name, Status, Detail string }
}

func (d doctorReport) of(name string) string {
	for _, c := range d.Checks {
		if c.Name == name {
			return c.Status + ": " + c.Detail
		}
	}
	return "missing"
}

func TestThePublicNetworkAroundOneKubo(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	hub := bootstrapKubo(t, r, internet)
	third, elsewhere := dhtClient(t, r, must(r.PublicHost(internet))(t), hub), must(r.PublicHost(internet))(t)
	byDHT, byRouter := "TSWAP_BOOTSTRAP="+hub.Addr, "TSWAP_ROUTERS="+gatewayOf(t, hub)
	fresh := func(settings ...string) *rig.Tswap { return must(r.PublicTswap(elsewhere, settings...))(t) }

	folder := twoFiles(t, r)
	root := must(third.Add(folder))(t)
	provide(t, third, hub, root)
	t.Run("we find a third node through the DHT", func(t *testing.T) { checkFinds(t, r, fresh(byDHT), root, folder, third.ID) })
	t.Run("and through a router, beside a bootstrap peer that never answers", func(t *testing.T) {
		silent := must(r.Listen(elsewhere))(t).Addr().(*net.TCPAddr)
		checkFinds(t, r, fresh(byRouter, fmt.Sprintf("TSWAP_BOOTSTRAP=/ip4/%s/tcp/%d/p2p/%s", silent.IP, silent.Port, hub.ID)), root, folder, third.ID)
	})
	t.Run("and not without either", func(t *testing.T) {
		_, err := fresh().Get(root, r.Path("out"), "--timeout", "1s")
		checkFails(t, err, "found no peer")
	})

	us := startTswap(t, must(r.PublicTswap(must(r.PublicHost(internet))(t), byDHT, byRouter))(t))
	t.Run("the first add says that it is public, and kubo finds it", func(t *testing.T) {
		ours := twoFiles(t, r)
		var root string
		for _, first := range []bool{true, false} {
			add := must(us.Start("add", "-q", ours))(t)
			root = strings.TrimSpace(must(add.Wait())(t))
			if said := add.Stderr(); strings.Contains(said, "anyone can fetch") != first || strings.Contains(said, "--network private") != first {
				t.Errorf("first: %v; it said %q", first, said)
			}
		}
		checkKuboFinds(t, r, third, us, root, ours)
		// With the ID alone, the address comes from routing.
		checkFinds(t, r, fresh(byDHT), root+"/weights.bin", filepath.Join(ours, "weights.bin"), us.ID, "--from", "/p2p/"+us.ID)
	})
	t.Run("names", func(t *testing.T) {
		checkNamesPassBothWays(t, r, third, us, fresh(byDHT))
		publisher := fresh(byRouter)
		name := strings.TrimSpace(must(publisher.Run("name", "publish", root))(t))
		waitToPrint(t, &third.Node, root, "name", "resolve", "--nocache", name)
		waitToPrint(t, &fresh(byRouter).Node, root, "name", "resolve", name)
	})
	t.Run("doctor", func(t *testing.T) {
		waitToPrint(t, &us.Node, "a peer has dialed back", "doctor")
		var report doctorReport
		check(t, us.RunJSON(&report, "doctor", "--json"))
		for name, want := range map[string]string{
			"bootstrap": "ok: reached 1 of 1", "routers": "ok: reached 1 of 1", "reachability": us.Host.IP(),
			"dht": "ok: peers in the table: 0 on the LAN, 1 on the WAN",
		} {
			if !strings.Contains(report.of(name), want) {
				t.Errorf("%s is %q; want %q", name, report.of(name), want)
			}
		}
	})
	t.Run("a key that the daemon has not read stops an add", func(t *testing.T) {
		must(us.Run("swarm-key", "create"))(t)
		_, err := us.Add(twoFiles(t, r))
		checkFails(t, err, "would serve this to anyone")
	})
	t.Run("an allow-list keeps kubo out, and nothing is announced", func(t *testing.T) {
		friend := fresh(byDHT)
		var id struct{ ID string }
		check(t, friend.RunJSON(&id, "id", "--json"))
		guarded := startTswap(t, must(r.PublicTswap(must(r.PublicHost(internet))(t), byDHT))(t), "--allow", id.ID)
		secret := twoFiles(t, r)
		root := must(guarded.Add(secret))(t)
		checkFinds(t, r, friend, root, secret, guarded.ID, "--from", guarded.Addr)
		check(t, third.Connect(guarded.Addr))
		_, err := third.Run("block", "stat", "--timeout", "2s", root)
		checkFails(t, err, "deadline")
		if found := must(third.Run("routing", "findprovs", root))(t); found != "" {
			t.Errorf("it was announced by %s", found)
		}
	})
}

func TestWeGetFromKubosGateway(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	network := must(r.Network())(t)
	there, here := must(r.Host(network, 0))(t), must(r.Host(network, 0))(t)
	kubo := kuboDaemon(t, r, rig.KuboOptions{Host: there, Config: map[string]any{
		"Gateway.NoFetch": true, "Gateway.DeserializedResponses": false, "Addresses.Gateway": "/ip4/" + there.IP() + "/tcp/0",
	}})
	folder, url := modelFolder(t, r), gatewayOf(t, kubo)
	root := must(kubo.Add(folder))(t)
	fresh := func() *rig.Tswap { return r.Tswap(rig.TswapOptions{Host: here}) }

	t.Run("named", func(t *testing.T) { checkFinds(t, r, fresh(), root, folder, url, "--from", url+"/ipfs/"+root) })
	t.Run("by name", func(t *testing.T) {
		name := strings.TrimSpace(must(kubo.Run("name", "publish", "-Q", "--allow-offline", root))(t))
		checkFinds(t, r, fresh(), "ipns://"+name, folder, url, "--from", url)
	})
	t.Run("what it lacks", func(t *testing.T) {
		_, err := fresh().Get(must(fresh().Add(twoFiles(t, r)))(t), r.Path("out"), "--from", url, "--timeout", "2s")
		checkFails(t, err, url+": does not have it")
	})
	t.Run("as a provider that a router names", func(t *testing.T) {
		router := must(r.Listen(there))(t)
		answer := must(json.Marshal(map[string]any{"Providers": []any{map[string]any{
			"Schema": "peer", "ID": kubo.ID, "Protocols": []string{"transport-ipfs-gateway-http"},
			"Addrs": []string{"/ip4/" + there.IP() + "/tcp/" + url[strings.LastIndex(url, ":")+1:] + "/http"},
		}}}))(t)
		go http.Serve(router, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { //nolint:errcheck // the rig closes it
			w.Header().Set("Content-Type", "application/json")
			_, _ = w.Write(answer)
		}))
		checkFinds(t, r, must(r.PublicTswap(here, "TSWAP_ROUTERS=http://"+router.Addr().String()))(t), root, folder, url)
	})
	t.Run("through a proxy", func(t *testing.T) {
		// A gateway answers a proxy's request as its own, and this name is in no DNS.
		const far = "http://gateway.invalid"
		checkFinds(t, r, must(r.PublicTswap(here, "NO_PROXY=nothing.invalid", "HTTP_PROXY="+url))(t), root, folder, far, "--from", far)
	})
}

func TestASwarmKeyAdmitsKuboAndAWrongOneDoesNot(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	newKey := func(n *rig.Tswap) []byte {
		return must(os.ReadFile(strings.TrimSpace(must(n.Run("swarm-key", "create"))(t))))(t)
	}
	us, outsider := r.Tswap(rig.TswapOptions{}), r.Tswap(rig.TswapOptions{})
	keys := [][]byte{newKey(us), newKey(outsider)}
	folder := twoFiles(t, r)
	root := must(startTswap(t, us).Add(folder))(t)

	kubos := make([]*rig.Kubo, len(keys))
	for i, key := range keys {
		kubos[i] = must(r.Kubo(rig.KuboOptions{Config: map[string]any{"Routing.Type": "dht"}}))(t)
		check(t, os.WriteFile(filepath.Join(kubos[i].Repo, "swarm.key"), key, 0o600))
		check(t, kubos[i].StartDaemon())
	}
	right, wrong := kubos[0], kubos[1]
	check(t, right.Connect(us.Addr))
	checkKuboGets(t, r, right, root, folder)
	theirs := twoFiles(t, r)
	checkFinds(t, r, us, must(right.Add(theirs))(t), theirs, right.ID, "--from", right.Addr)

	_, err := wrong.Run("swarm", "connect", "--timeout", "3s", us.Addr)
	checkFails(t, err, "")
	for _, n := range []*rig.Tswap{outsider, r.Tswap(rig.TswapOptions{})} {
		_, err = n.Get(root, r.Path("out"), "--from", right.Addr)
		checkFails(t, err, "same swarm.key")
	}
	var peers struct{ Peers []struct{ ID string } }
	check(t, us.RunJSON(&peers, "peers", "--json"))
	if slices.ContainsFunc(peers.Peers, func(p struct{ ID string }) bool { return p.ID != right.ID }) {
		t.Errorf("we have met %v", peers.Peers)
	}
}
