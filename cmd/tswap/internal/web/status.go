package web

import (
	"bytes"
	"context"
	"crypto/subtle"
	"embed"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
)

//go:embed page
var page embed.FS

const (
	historySeconds = 120
	// The page shows at most this many rows of a kind.
	shownPeers, shownPins, shownMaps = 100, 200, 6
)

func (s *Site) statusRoutes() {
	for route, file := range map[string]string{"/{$}": "index.html", "/status/page.js": "page.js", "/status/page.css": "page.css"} {
		s.mux.HandleFunc("GET "+route, func(w http.ResponseWriter, r *http.Request) {
			// Only these very files may run: 'self' would take in the gateway's too.
			own := "http://" + r.Host + "/status/ https://" + r.Host + "/status/"
			w.Header().Set("Content-Security-Policy",
				"default-src 'none'; frame-ancestors 'none'; img-src data:; script-src "+own+"; style-src "+own+"; connect-src "+own)
			w.Header().Set("Cross-Origin-Opener-Policy", "same-origin")
			text, _ := page.ReadFile("page/" + file)
			http.ServeContent(w, r, file, time.Time{}, bytes.NewReader(text))
		})
	}
	s.mux.Handle("GET /status/data", s.keyed(s.snapshot))
	s.mux.Handle("GET /status/tensors", s.keyed(func(r *http.Request) (any, error) {
		return s.n.Inspect(r.Context(), r.URL.Query().Get("cid"), node.FetchOptions{HeldOnly: true})
	}))
}

func (s *Site) keyed(answer func(*http.Request) (any, error)) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store")
		if subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.cfg.StatusKey)) != 1 {
			writeJSON(w, http.StatusUnauthorized, map[string]string{"error": "Open the whole link that the daemon printed; tswap id prints it too."})
		} else if body, err := answer(r); err != nil {
			writeJSON(w, statusOf(err), map[string]string{"error": err.Error()})
		} else {
			writeJSON(w, http.StatusOK, body)
		}
	})
}

type transfer struct {
	session.Info
	Map []session.Cell `json:"map"`
}

func (s *Site) snapshot(*http.Request) (any, error) {
	pins, err := s.n.Pins()
	slices.Reverse(pins)
	peers := s.n.Peers()
	transfers, maps := []transfer{}, 0
	for _, info := range slices.Backward(s.n.Sessions()) {
		t := transfer{Info: info}
		if maps < shownMaps {
			if t.Map = s.n.TensorMap(info.ID); t.Map != nil {
				maps++
			}
		}
		transfers = append(transfers, t)
	}
	return map[string]any{
		"id": s.n.ID(), "network": s.n.Network(), "traffic": s.n.Traffic(), "history": s.history.all(), "transfers": transfers,
		"peers": peers[:min(len(peers), shownPeers)], "peer_count": len(peers),
		"pins": pins[:min(len(pins), shownPins)], "pin_count": len(pins),
	}, err
}

// rates is one second's traffic, in bytes a second.
type rates struct {
	Up   float64 `json:"up"`
	Down float64 `json:"down"`
}

// history holds the last seconds' rates.
type history struct {
	mu      sync.Mutex
	seconds []rates
}

func (h *history) record(ctx context.Context, n *node.Node) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	before, then := n.Traffic(), time.Now()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		after, now := n.Traffic(), time.Now()
		elapsed := now.Sub(then).Seconds()
		h.mu.Lock()
		h.seconds = append(h.seconds[max(len(h.seconds)-historySeconds+1, 0):], rates{
			Up: float64(after.BytesSent-before.BytesSent) / elapsed, Down: float64(after.WireBytes-before.WireBytes) / elapsed,
		})
		h.mu.Unlock()
		before, then = after, now
	}
}

func (h *history) all() []rates {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]rates{}, h.seconds...)
}

func (h *history) latest() rates {
	all := append([]rates{{}}, h.all()...)
	return all[len(all)-1]
}
