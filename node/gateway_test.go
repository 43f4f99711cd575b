package node_test

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// webSeeder is a trustless gateway on loopback.
type webSeeder struct{ *httptest.Server }

func (g webSeeder) Addrs() []string { return []string{g.URL} }

// newWebSeeder serves b. meddle, if not nil, sees each request for a block that
// it has, counted from 1, and reports whether it has answered.
func newWebSeeder(t *testing.T, b blocks, meddle func(w http.ResponseWriter, r *http.Request, n int) bool) webSeeder {
	var requests atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, _ := cid.Decode(path.Base(r.URL.Path))
		block, ok := b.data[c]
		w.Header().Set("Content-Type", "application/vnd.ipld.raw")
		switch {
		case r.URL.Query().Get("format") != "raw":
			w.WriteHeader(http.StatusNotAcceptable)
		case !ok:
			w.WriteHeader(http.StatusNotFound)
		case meddle == nil || !meddle(w, r, int(requests.Add(1))):
			_, _ = w.Write(block)
		}
	}))
	t.Cleanup(server.Close)
	return webSeeder{server}
}

func TestAGatewayAndAPeerThatEachHoldAPartMakeAWhole(t *testing.T) {
	t.Parallel()
	files := chunks(501, 24)
	all := importBlocks(t, files, model.TensorV1)
	odd := func(c cid.Cid) bool { return c.Hash()[5]&1 == 1 }
	web := newWebSeeder(t, all.without(odd), nil)
	peer := newPuppet(t, all.without(func(c cid.Cid) bool { return !odd(c) }), script{})
	n := newNode(t, patient)
	got := get(t, n, all.ref(), node.GetOptions{FetchOptions: from(web, peer)})
	files.check(t, got.Path)
	if seen := peerOf(n, web.URL); bytesFrom(got, web.URL) == 0 || bytesFrom(got, peer.ID()) == 0 ||
		seen.Received == 0 || seen.Protocol != "transport-ipfs-gateway-http" {
		t.Errorf("%+v, %+v", got.Peers, seen)
	}
}

func TestANamedGatewayIsAskedWithoutFrom(t *testing.T) {
	t.Parallel()
	files := chunks(502, 3)
	all := importBlocks(t, files, model.UnixFSV0)
	web := newWebSeeder(t, all, nil)
	files.check(t, get(t, newNode(t, func(c *node.Config) { c.Peers = web.Addrs() }), all.ref(), node.GetOptions{}).Path)
}

func TestRetryAfterIsHonouredAndIsNoFailure(t *testing.T) {
	t.Parallel()
	files := chunks(503, 8)
	all := importBlocks(t, files, model.TensorV1)
	var (
		mu       sync.Mutex
		notUntil time.Time
		early    int
	)
	// The root is asked for alone, so no request is on its way when it is refused.
	// There are more refusals than would open the breaker.
	web := newWebSeeder(t, all, func(w http.ResponseWriter, _ *http.Request, n int) bool {
		mu.Lock()
		defer mu.Unlock()
		if time.Now().Before(notUntil) {
			early++
		}
		switch {
		case n == 1:
			notUntil = time.Now().Add(time.Second)
			w.Header().Set("Retry-After", "1")
		case n > 2 && n < 16 && n%2 == 1:
			w.Header().Set("Retry-After", "0")
		default:
			return false
		}
		w.WriteHeader(http.StatusTooManyRequests)
		return true
	})
	n := newNode(t, patient)
	files.check(t, get(t, n, all.ref(), node.GetOptions{FetchOptions: from(web)}).Path)
	mu.Lock()
	defer mu.Unlock()
	if seen := peerOf(n, web.URL); early > 0 || notUntil.IsZero() || seen.Reliability < 0.99 || seen.BanReason != "" {
		t.Errorf("%d requests came too early; %+v", early, seen)
	}
}

func TestEachFaultOfAGatewayIsNamed(t *testing.T) {
	t.Parallel()
	all := importBlocks(t, chunks(504, 2), model.TensorV1)
	var reached atomic.Bool
	inner := newWebSeeder(t, all, func(http.ResponseWriter, *http.Request, int) bool { reached.Store(true); return false })
	for text, answer := range map[string]http.HandlerFunc{
		"banned: sent a corrupt block": func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write([]byte("other bytes")) },
		"HTTP 403 Forbidden":           func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusForbidden) },
		"that a block may have":        func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(bytes.Repeat([]byte{1}, 3*mib)) },
		"not a trustless gateway": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/html")
			_, _ = w.Write([]byte("<h1>Please log in</h1>"))
		},
		"HTTP 503 Service Unavailable; it asked for a pause of 10m0s": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "600")
			w.WriteHeader(http.StatusServiceUnavailable)
		},
		"is a private address": func(w http.ResponseWriter, r *http.Request) {
			http.Redirect(w, r, "http://localhost"+inner.URL[len("http://127.0.0.1"):]+r.URL.RequestURI(), http.StatusFound)
		},
	} {
		t.Run(text, func(t *testing.T) {
			t.Parallel()
			web := newWebSeeder(t, all, func(w http.ResponseWriter, r *http.Request, _ int) bool { answer(w, r); return true })
			n, o := newNode(t), from(web)
			o.Timeout = time.Hour
			fetching := startGet(t.Context(), t, n, all.ref(), node.GetOptions{FetchOptions: o})
			eventually(t, "it says "+text, func() bool {
				seen := peerOf(n, web.URL)
				return strings.Contains("banned: "+seen.BanReason+seen.LastError, text)
			})
			n.Close()
			<-fetching.done
			if fetching.err == nil || reached.Load() {
				t.Errorf("the error is %v; the redirect was followed: %v", fetching.err, reached.Load())
			}
		})
	}
}
