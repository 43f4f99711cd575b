package api

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log"
	"net"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/disk"
	"github.com/tensorswap/tswap/internal/doors"
	"github.com/tensorswap/tswap/internal/repo"
	"github.com/tensorswap/tswap/node"
)

const (
	headerTimeout = 10 * time.Second
	// closePatience lets calls that the node's closing has ended say so.
	closePatience = time.Second
)

// Server answers the control API for a node.
type Server struct {
	node  *node.Node
	doors *doors.Doors
	token string
	url   string // empty unless it listens on the network
	http  *http.Server
	// unpublish takes back what told clients of the server.
	unpublish func()
}

// Options says what a daemon serves.
type Options struct {
	// HTTP is the HOST:PORT to listen on.
	HTTP  string
	Doors doors.Config
}

func serve(n *node.Node, d *doors.Doors, l net.Listener, token, url string) *Server {
	s := &Server{node: n, doors: d, token: token, url: url, unpublish: func() {}}
	mux := http.NewServeMux()
	for _, r := range routes() {
		name, handler := r.route(s)
		mux.Handle("POST "+prefix+name, s.guard(handler))
	}
	s.http = &http.Server{Handler: mux, ReadHeaderTimeout: headerTimeout, ErrorLog: log.New(io.Discard, "", 0)}
	go s.http.Serve(l) //nolint:errcheck // it ends only when it is closed
	return s
}

// Listen serves the API on a loopback HOST:PORT, and leaves its URL and token in
// the node's repo for clients to find.
func Listen(n *node.Node, o Options) (*Server, error) {
	dir, address := repo.Dir(n.Repo()), o.HTTP
	if host, _, err := net.SplitHostPort(address); err != nil {
		return nil, invalid("%q is not HOST:PORT", address)
	} else if !isLoopback(host) {
		return nil, invalid("the control API listens on loopback only, and %q is not", address)
	}
	token, err := loadToken(dir)
	if err != nil {
		return nil, err
	}
	l, err := net.Listen("tcp", address)
	if err != nil {
		return nil, fmt.Errorf("%w; choose another address with --http", err)
	}
	d, err := doors.Open(n, o.Doors)
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	s := serve(n, d, l, token, "http://"+l.Addr().String())
	s.unpublish = func() { _ = os.Remove(dir.API()) }
	if err := disk.WriteFile(dir.API(), []byte(s.url+"\n"), 0o600); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func loadToken(dir repo.Dir) (string, error) {
	token, err := readLine(dir.Token())
	if token == "" && (err == nil || errors.Is(err, fs.ErrNotExist)) {
		token = rand.Text()
		err = disk.WriteFile(dir.Token(), []byte(token+"\n"), 0o600)
	}
	return token, err
}

func readLine(path string) (string, error) {
	text, err := os.ReadFile(path)
	return strings.TrimSpace(string(text)), err
}

func isLoopback(host string) bool {
	return host == "localhost" || net.ParseIP(host).IsLoopback()
}

// guard lets through only callers that can read the repo. The Host and Origin
// checks keep a web page out even if the token should leak to it.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		host, _, err := net.SplitHostPort(r.Host)
		if err != nil {
			host = strings.Trim(r.Host, "[]")
		}
		switch origin := r.Header.Get("Origin"); {
		case !isLoopback(host) || origin != "" && origin != "http://"+r.Host:
			refuse(w, http.StatusForbidden, &Error{"forbidden", "the control API answers only its own origin on loopback"})
		case subtle.ConstantTimeCompare([]byte(r.Header.Get("Authorization")), []byte("Bearer "+s.token)) != 1:
			w.Header().Set("WWW-Authenticate", "Bearer")
			refuse(w, http.StatusUnauthorized, &Error{"unauthorized", "the control API needs the bearer token in the repo's api.token"})
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// Close closes the node, which ends the calls in progress, and then the server.
func (s *Server) Close() error {
	s.unpublish()
	err := errors.Join(s.doors.Close(), s.node.Close())
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	_ = s.http.Shutdown(ctx)
	_ = s.http.Close()
	return err
}
