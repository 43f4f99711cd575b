package gateway

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web/webtest"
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

func TestContentThatNoPeerHasIsATimeout(t *testing.T) {
	f := newFixture(t, web.Policy{Timeout: 300 * time.Millisecond})
	if h, _ := f.Ask(504, "GET /ipfs/"+webtest.Nowhere); h.Get("X-Error-Code") != "" {
		t.Errorf("a timeout has the code %q", h.Get("X-Error-Code"))
	}
}
