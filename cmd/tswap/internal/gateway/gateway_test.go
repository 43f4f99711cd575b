package gateway

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web/webtest"
	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
)

func newFixture(t *testing.T, policy web.Policy) *webtest.Fixture {
	return webtest.New(t, func(n *node.Node) http.Handler { return webtest.Must(New(n, policy)) })
}

func TestTheGatewayServesRangesBlocksAndCARs(t *testing.T) {
	f := newFixture(t, web.Policy{})
	if _, body := f.Ask(206, "GET /ipfs/ROOT/model.safetensors", "Range", "bytes=1500000-2500000"); body != string(f.Model[1_500_000:2_500_001]) {
		t.Error("the range differs")
	}
	if _, body := f.Ask(200, "GET /ipfs/ROOT/sub%20dir/page.html?format=raw"); body != webtest.Script {
		t.Errorf("the block is %q", body)
	}
	if h, body := f.Ask(200, "GET /ipfs/ROOT?format=car"); len(body) < len(f.Model) || !strings.HasPrefix(h.Get("Content-Type"), "application/vnd.ipld.car") {
		t.Errorf("a CAR of %d bytes", len(body))
	}
	f.Ask(200, "GET /ipfs/bafkqaaa?format=raw")
}

// serveHeld returns the URL of a gateway that serves only what n holds.
func serveHeld(t *testing.T, n *node.Node) string {
	server := httptest.NewServer(webtest.Must(New(n, web.Policy{HeldOnly: true})))
	t.Cleanup(server.Close)
	return server.URL
}

func TestAnArchiveThatLacksABlockDoesNotEndAsIfWhole(t *testing.T) {
	f := newFixture(t, web.Policy{})
	var whole bytes.Buffer
	webtest.Must(0, f.Seeder.ExportCAR(t.Context(), f.Root+"/model.safetensors", &whole, node.FetchOptions{}))
	// The import stores the blocks before the cut, and then fails.
	if _, err := f.Node.ImportCAR(t.Context(), io.LimitReader(&whole, 2<<20), node.ImportOptions{}); err == nil {
		t.Fatal("the CAR was not cut")
	}
	file := webtest.Must(f.Seeder.Open(t.Context(), f.Root+"/model.safetensors", node.FetchOptions{}))
	defer file.Close()
	for _, query := range []string{"", "?format=car", "?format=tar"} {
		resp := webtest.Must(http.Get(serveHeld(t, f.Node) + "/ipfs/" + file.CID() + query))
		n, err := io.Copy(io.Discard, resp.Body)
		resp.Body.Close()
		if err == nil && resp.StatusCode == http.StatusOK {
			t.Errorf("%q ended well after %d bytes", query, n)
		}
	}
}

func TestGCDoesNotCutADownload(t *testing.T) {
	n := newFixture(t, web.Policy{}).Node
	path := filepath.Join(t.TempDir(), "model.safetensors")
	webtest.Must(0, synth.Write(path, synth.Spec{Size: 48 << 20}))
	added := webtest.Must(n.Add(t.Context(), path, node.AddOptions{InPlace: true}))
	resp := webtest.Must(http.Get(serveHeld(t, n) + "/ipfs/" + added.CID))
	defer resp.Body.Close()
	webtest.Must(0, n.Blockstore().Unpin(cid.MustParse(added.CID)))
	webtest.Must(n.GC(t.Context()))
	if got, err := io.Copy(io.Discard, resp.Body); err != nil || got != added.Bytes {
		t.Errorf("got %d bytes of %d: %v", got, added.Bytes, err)
	}
}

func TestContentThatNoPeerHasIsATimeout(t *testing.T) {
	f := newFixture(t, web.Policy{Timeout: 300 * time.Millisecond})
	if h, _ := f.Ask(504, "GET /ipfs/"+webtest.Nowhere); h.Get("X-Error-Code") != "" {
		t.Errorf("a timeout has the code %q", h.Get("X-Error-Code"))
	}
}
