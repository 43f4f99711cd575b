// Package status shows what a daemon is doing: the status page, the Prometheus
// metrics and the health check.
//
// The page's data names pins and peers, so it needs a key. The page's own files, the
// metrics and the health check name neither, and need none.
package status

import (
	"bytes"
	"context"
	"embed"
	"net/http"
	"slices"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
)

//go:embed page
var page embed.FS

// The page shows at most this many peers, pins and maps of tensors.
const (
	shownPeers = 100
	shownPins  = 200
	shownMaps  = 6
)

type server struct {
	node    *node.Node
	key     string
	history history
}

// Register adds the routes to mux. key unlocks the page's data. The traffic that the
// page plots is recorded until ctx ends.
func Register(ctx context.Context, mux *http.ServeMux, n *node.Node, key string) {
	s := &server{node: n, key: key}
	mux.HandleFunc("GET /healthz", s.health)
	mux.Handle("GET /metrics", s.metrics())
	mux.Handle("GET /{$}", pageFile("index.html"))
	mux.Handle("GET /status/page.js", pageFile("page.js"))
	mux.Handle("GET /status/page.css", pageFile("page.css"))
	mux.Handle("GET /status/data", s.withKey(s.snapshot))
	mux.Handle("GET /status/tensors", s.withKey(s.tensors))
	go s.history.record(ctx, n)
}

func (s *server) health(w http.ResponseWriter, _ *http.Request) {
	// Reading a key shows that the store is open and answers.
	if _, err := s.node.Blockstore().MetaKeys("health"); err != nil {
		http.Error(w, "the store does not answer", http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write([]byte("ok\n"))
}

// pageFile serves one of the page's own files.
func pageFile(name string) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// The page may load only what is under /status/. 'self' would also allow
		// strangers' content, which the gateway serves from the same origin.
		own := "http://" + r.Host + "/status/ https://" + r.Host + "/status/"
		w.Header().Set("Content-Security-Policy",
			"default-src 'none'; frame-ancestors 'none'; img-src data:; script-src "+own+"; style-src "+own+"; connect-src "+own)
		w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
		text, _ := page.ReadFile("page/" + name)
		http.ServeContent(w, r, name, time.Time{}, bytes.NewReader(text))
	})
}

// withKey serves answer's result as JSON, to requests that carry the key.
func (s *server) withKey(answer func(*http.Request) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if !web.HasBearer(r, s.key) {
			web.WriteError(w, http.StatusUnauthorized, "Open the whole link that the daemon printed; tswap id prints it too.")
			return
		}
		body, err := answer(r)
		if err != nil {
			web.WriteError(w, web.SiteStatus(err), err.Error())
			return
		}
		web.WriteJSON(w, http.StatusOK, body)
	})
}

func (s *server) tensors(r *http.Request) (any, error) {
	return s.node.Inspect(r.Context(), r.URL.Query().Get("cid"), node.FetchOptions{HeldOnly: true})
}

// transfer is a fetch as the page shows it. Map has a cell for each tensor.
type transfer struct {
	session.Info
	Map []session.Cell `json:"map"`
}

func (s *server) snapshot(*http.Request) (any, error) {
	pins, err := s.node.Pins()
	slices.Reverse(pins)
	peers := s.node.Peers()
	transfers := []transfer{}
	maps := 0
	for _, info := range slices.Backward(s.node.Sessions()) {
		t := transfer{Info: info}
		if maps < shownMaps {
			t.Map = s.node.TensorMap(info.ID)
			if t.Map != nil {
				maps++
			}
		}
		transfers = append(transfers, t)
	}
	return map[string]any{
		"id": s.node.ID(), "network": s.node.Network(), "traffic": s.node.Traffic(), "history": s.history.all(), "transfers": transfers,
		"peers": peers[:min(len(peers), shownPeers)], "peer_count": len(peers),
		"pins": pins[:min(len(pins), shownPins)], "pin_count": len(pins),
	}, err
}
