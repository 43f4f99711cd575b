//go:build interop

package interop

import (
	"encoding/base64"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/rig"
)

// recordingRouter runs a router that knows nothing. asked returns the requests so far.
func recordingRouter(t *testing.T, r *rig.Rig, host *rig.Host) (url string, asked func() string) {
	var (
		mu       sync.Mutex
		requests strings.Builder
		l        = must(r.Listen(host))(t)
	)
	go http.Serve(l, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { //nolint:errcheck // the rig closes it
		mu.Lock()
		defer mu.Unlock()
		requests.WriteString(req.Method + " " + req.URL.Path + "\n")
		http.NotFound(w, req)
	}))
	return "http://" + l.Addr().String(), func() string {
		mu.Lock()
		defer mu.Unlock()
		return requests.String()
	}
}

func TestAnAllowListKeepsRootsAndNamesFromThePublicNetwork(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	internet := must(r.Internet())(t)
	hub := bootstrapKubo(t, r, internet)
	must(hub.Run("log", "level", "dht", "debug"))(t)
	router, asked := recordingRouter(t, r, must(r.PublicHost(internet))(t))
	fresh := func() (*rig.Tswap, string) {
		n := must(r.PublicTswap(must(r.PublicHost(internet))(t), "TSWAP_BOOTSTRAP="+hub.Addr, "TSWAP_ROUTERS="+router))(t)
		var id struct{ ID string }
		check(t, n.RunJSON(&id, "id", "--json"))
		return n, id.ID
	}
	// Kubo logs the key of each request to its DHT.
	dhtHeard := func(root string) bool {
		return strings.Contains(hub.Daemon.Stderr(), base64.StdEncoding.EncodeToString(cid.MustParse(root).Hash()))
	}
	seeder, seederID := fresh()
	reader, readerID := fresh()
	stranger, _ := fresh()
	must(reader.Run("config", "set", "allow", seederID))(t)
	startTswap(t, seeder, "--allow", readerID)
	check(t, hub.Connect(seeder.Addr))

	folder := twoFiles(t, r)
	root := must(seeder.Add(folder))(t)
	name := strings.TrimSpace(must(seeder.Run("name", "publish", root))(t))
	// The reader is told no address: it looks its members up, and asks them.
	checkFinds(t, r, reader, name, folder, seederID)
	second := twoFiles(t, r)
	secondRoot := must(seeder.Add(second))(t)
	checkFinds(t, r, reader, secondRoot, second, seederID)
	lacking := must(r.Tswap(rig.TswapOptions{}).Add(twoFiles(t, r)))(t)
	_, err := reader.Get(lacking, r.Path("out"), "--timeout", "2s")
	checkFails(t, err, lacking)
	for _, secret := range []string{root, secondRoot, lacking} {
		if dhtHeard(secret) {
			t.Errorf("the DHT was told of %s", secret)
		}
	}
	if requests := asked(); strings.Contains(requests, "/providers/") || strings.Contains(requests, "/ipns/") {
		t.Errorf("the router was asked:\n%s", requests)
	}
	_, err = stranger.Run("name", "resolve", name, "--from", seeder.Addr, "--timeout", "2s")
	checkFails(t, err, "no valid record")

	// Without a list, both do hear.
	_, _ = stranger.Get(lacking, r.Path("out"), "--timeout", "1s")
	waitFor(t, "the DHT and the router have heard", func() (bool, string) {
		return dhtHeard(lacking) && strings.Contains(asked(), lacking), asked()
	})
}
