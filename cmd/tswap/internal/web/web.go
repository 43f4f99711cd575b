// Package web holds what a daemon's HTTP servers share: the host check, the security
// headers, the options with which a request fetches, and the statuses of errors.
//
// The mirror, the gateway and the status page share one origin, and content comes
// from strangers. So every response that carries content must be Sandboxed.
package web

import (
	"crypto/subtle"
	"encoding/json"
	"io"
	"log"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/tensorswap/tswap/node"
)

const (
	headerTimeout  = 10 * time.Second
	idleTimeout    = 2 * time.Minute
	maxHeaderBytes = 64 << 10
)

// Policy is the rules for every request to a daemon's site.
type Policy struct {
	// Loopback says that the site can be reached only from this machine. It then
	// answers no other host name, which keeps out a page whose DNS has been rebound.
	Loopback bool
	// HeldOnly serves only what the node holds, and asks no peer.
	HeldOnly bool
	// Timeout is how long a request may wait for peers without progress.
	Timeout time.Duration
}

// FetchOptions returns the options with which a request reads content.
func (p Policy) FetchOptions() node.FetchOptions {
	return node.FetchOptions{Timeout: p.Timeout, HeldOnly: p.HeldOnly}
}

// Guard passes to next the requests that the policy allows.
func (p Policy) Guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		if p.Loopback && !IsLoopback(r.Host) {
			http.Error(w, "this daemon answers only to a loopback address or localhost; see --http", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// Sandboxed makes a browser give each of next's responses an origin of its own, and
// run none of its scripts.
func Sandboxed(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", "sandbox; default-src 'self' 'unsafe-inline' data:; script-src 'none'")
		next.ServeHTTP(w, r)
	})
}

// IsLoopback reports whether a Host header, or a HOST:PORT, names this machine alone.
func IsLoopback(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	return host == "localhost" || net.ParseIP(strings.Trim(host, "[]")).IsLoopback()
}

// HasBearer reports, in constant time, whether r carries secret as its bearer token.
func HasBearer(r *http.Request, secret string) bool {
	token, ok := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	return ok && subtle.ConstantTimeCompare([]byte(strings.TrimSpace(token)), []byte(secret)) == 1
}

// NewServer returns a server for h that limits slow and idle clients, and logs nothing.
func NewServer(h http.Handler) *http.Server {
	return &http.Server{
		Handler:           h,
		ReadHeaderTimeout: headerTimeout,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          log.New(io.Discard, "", 0),
	}
}

// WriteJSON answers with a status and a JSON body.
func WriteJSON(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body)
}

// WriteError answers with a status and the body {"error": message}.
func WriteError(w http.ResponseWriter, status int, message string) {
	WriteJSON(w, status, map[string]string{"error": message})
}
