package daemon

import (
	"net/http"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web/webtest"
	"github.com/tensorswap/tswap/node"
)

func newFixture(t *testing.T, policy web.Policy) *webtest.Fixture {
	return webtest.New(t, func(n *node.Node) http.Handler {
		return webtest.Must(newSite(t.Context(), n, policy, "key"))
	})
}

func TestASiteThatServesWhatIsHeldFetchesNothing(t *testing.T) {
	f := newFixture(t, web.Policy{HeldOnly: true})
	f.Ask(404, "GET /ipfs/ROOT/model.safetensors")
	f.Ask(504, "GET /ipfs/ROOT/resolve/main/model.safetensors")
	if n := f.Node.Traffic().BlocksReceived; n > 0 {
		t.Errorf("it fetched %d blocks", n)
	}
	webtest.Must(f.Node.Pin(t.Context(), f.Root, node.PinOptions{}))
	for _, path := range []string{"/ipfs/ROOT/model.safetensors", "/ipfs/ROOT/resolve/main/model.safetensors"} {
		if _, body := f.Ask(200, "GET "+path, "Host", "any.example"); body != string(f.Model) {
			t.Errorf("%s differs", path)
		}
	}
}

func TestTheSiteSandboxesContentAndChecksTheHost(t *testing.T) {
	f := newFixture(t, web.Policy{Loopback: true})
	for _, path := range []string{"/ipfs/ROOT/sub%20dir/page.html", "/ipfs/ROOT/", "/ipfs/ROOT/resolve/main/sub%20dir/page.html", "/api/models/ipfs/ROOT"} {
		if h, _ := f.Ask(200, "GET "+path); !strings.HasPrefix(h.Get("Content-Security-Policy"), "sandbox;") || h.Get("Access-Control-Allow-Origin") != "" {
			t.Errorf("%s: %v", path, h)
		}
	}
	f.Ask(403, "GET /ipfs/ROOT/empty", "Host", "rebound.example")
}
