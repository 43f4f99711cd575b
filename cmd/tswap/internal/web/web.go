// Package web is a daemon's HTTP face: the IPFS gateway, the Hugging Face mirror,
// the metrics and the status page.
//
// They share one origin, and content comes from strangers. So every response that
// carries content is sandboxed: a browser gives it an origin of its own and runs
// none of its scripts.
package web

import (
	"context"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/tensorswap/tswap/node"
)

// Config sets up a Site.
type Config struct {
	// Loopback says that the site can be reached only from this machine. It then
	// answers no other host name, which keeps out a page whose DNS has been rebound.
	Loopback bool
	// HeldOnly serves only what the node holds.
	HeldOnly bool
	// Timeout is how long a request may wait for peers without progress.
	Timeout time.Duration
	// StatusKey unlocks the status page's data, which names pins and peers.
	StatusKey string
}

// Site is an http.Handler.
type Site struct {
	n       *node.Node
	cfg     Config
	mux     *http.ServeMux
	gateway http.Handler
	history history
	stop    context.CancelFunc
}

// New returns a site that must be closed.
func New(n *node.Node, cfg Config) (*Site, error) {
	s := &Site{n: n, cfg: cfg, mux: http.NewServeMux()}
	var err error
	if s.gateway, err = s.newGateway(); err != nil {
		return nil, err
	}
	s.mux.HandleFunc("GET /healthz", s.health)
	s.mux.Handle("GET /metrics", s.metrics())
	s.statusRoutes()
	s.mux.Handle("/api/models/", sandboxed(s.hubAPI))
	s.mux.Handle("/", sandboxed(s.content))

	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	go s.history.record(ctx, n)
	return s, nil
}

// Close stops the site's own work.
func (s *Site) Close() { s.stop() }

// IsLoopback reports whether a Host header, or a HOST:PORT, names this machine alone.
func IsLoopback(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return host == "localhost" || net.ParseIP(strings.Trim(host, "[]")).IsLoopback()
}

func (s *Site) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	if s.cfg.Loopback && !IsLoopback(r.Host) {
		http.Error(w, "this daemon answers only to a loopback address or localhost; see --http", http.StatusForbidden)
		return
	}
	s.mux.ServeHTTP(w, r)
}

func sandboxed(next http.HandlerFunc) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "sandbox; default-src 'self' 'unsafe-inline' data:; script-src 'none'")
		next(w, r)
	})
}

// content tells the mirror's paths from the gateway's: both can start /ipfs/CID.
func (s *Site) content(w http.ResponseWriter, r *http.Request) {
	asksForBlocks := r.URL.Query().Has("format") || strings.Contains(r.Header.Get("Accept"), "application/vnd.ipld.")
	at, ok := parseHubPath(r.URL.EscapedPath(), "resolve", "raw")
	// Many a folder on IPFS is called raw, so that one needs a hub's kind of revision.
	likely := at.action == "resolve" && at.revision != "" || at.revision == "main" || len(at.revision) == len(hubID(""))
	switch {
	case ok && likely && !asksForBlocks:
		s.hubFile(w, r, at)
	case strings.HasPrefix(r.URL.Path, "/ipfs/"):
		s.gateway.ServeHTTP(w, r)
	default:
		http.NotFound(w, r)
	}
}

func (s *Site) fetching() node.FetchOptions {
	return node.FetchOptions{Timeout: s.cfg.Timeout, HeldOnly: s.cfg.HeldOnly}
}

func (s *Site) health(w http.ResponseWriter, _ *http.Request) {
	// Reading a key shows that the store is open and answers.
	if _, err := s.n.Blockstore().MetaKeys("health"); err != nil {
		http.Error(w, "the store does not answer", http.StatusServiceUnavailable)
		return
	}
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	_, _ = w.Write([]byte("ok\n"))
}

// statusOf returns the HTTP status for a node's error.
func statusOf(err error) int {
	switch {
	case errors.Is(err, node.ErrInvalid):
		return http.StatusBadRequest
	case errors.Is(err, fs.ErrNotExist):
		return http.StatusNotFound
	case errors.Is(err, node.ErrClosed):
		return http.StatusServiceUnavailable
	case errors.Is(err, node.ErrUnavailable):
		return http.StatusGatewayTimeout
	}
	return http.StatusBadGateway
}
