package control

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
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

	"github.com/tensorswap/tswap/cmd/tswap/internal/doors"
	"github.com/tensorswap/tswap/cmd/tswap/internal/web"
	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

const (
	headerTimeout = 10 * time.Second
	idleTimeout   = 2 * time.Minute
	maxHeader     = 64 << 10
	// closePatience lets calls that the node's closing has ended say so.
	closePatience = time.Second
)

// Server answers the control API for a node.
type Server struct {
	node  *node.Node
	doors *doors.Doors
	token string
	// These are empty unless it listens on the network. url is the API's.
	url, siteURL, statusURL string

	servers []*http.Server
	// undo holds what Close does before it closes the node.
	undo []func()
}

// Options says what a daemon serves.
type Options struct {
	// HTTP is the HOST:PORT of its site. The API is there too if that is on loopback,
	// and otherwise on a loopback port of its own.
	HTTP string
	// HeldOnly says whether the site serves only what the node holds. Nil means
	// that it does unless it is on loopback.
	HeldOnly *bool
	// Timeout is how long the site waits for peers.
	Timeout time.Duration
	Doors   doors.Config
}

// serve answers the API on l, and passes other requests to rest.
func (s *Server) serve(l net.Listener, rest http.Handler) {
	mux := http.NewServeMux()
	mux.Handle("/", rest)
	for _, r := range routes() {
		name, handler := r.route(s)
		mux.Handle("POST "+prefix+name, s.guard(handler))
	}
	s.start(l, mux)
}

func (s *Server) start(l net.Listener, h http.Handler) {
	server := &http.Server{
		Handler: h, ReadHeaderTimeout: headerTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeader, ErrorLog: log.New(io.Discard, "", 0),
	}
	s.servers = append(s.servers, server)
	go server.Serve(l) //nolint:errcheck // it ends only when it is closed
}

// Listen serves a daemon's API, site and doors, and leaves the API's URL and token in
// the node's repo for clients to find. If it fails, it closes the node.
func Listen(n *node.Node, o Options) (*Server, error) {
	s := &Server{node: n}
	if err := s.listen(o); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func (s *Server) listen(o Options) (err error) {
	dir, loopback := repo.Dir(s.node.Repo()), web.IsLoopback(o.HTTP)
	if !loopback && s.node.Restricted() {
		return invalid("--http %s would let anyone read what the swarm key or the allow-list guards; keep it on loopback", o.HTTP)
	}
	if s.token, err = loadToken(dir); err != nil {
		return err
	}
	public, err := s.bind(o.HTTP)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --http", err)
	}
	control := public
	if !loopback {
		if control, err = s.bind("127.0.0.1:0"); err != nil {
			return err
		}
	}
	// The key is made from the token, and does not give it away.
	key := fmt.Sprintf("%.16x", sha256.Sum256([]byte("status page "+s.token)))
	s.url, s.siteURL = urlOf(control), urlOf(public)
	s.statusURL = s.siteURL + "/#key=" + key
	site, err := web.New(s.node, web.Config{Loopback: loopback, HeldOnly: *cmp.Or(o.HeldOnly, new(!loopback)), Timeout: o.Timeout, StatusKey: key})
	if err != nil {
		return err
	}
	s.undo = append(s.undo, site.Close, func() { _ = os.Remove(dir.API()) })
	if s.doors, err = doors.Open(s.node, o.Doors); err != nil {
		return err
	}
	if loopback {
		s.serve(control, site)
	} else {
		s.serve(control, http.NotFoundHandler())
		s.start(public, site)
	}
	return disk.WriteFile(dir.API(), []byte(s.url+"\n"), 0o600)
}

func (s *Server) bind(address string) (net.Listener, error) {
	l, err := net.Listen("tcp", address)
	if err == nil {
		s.undo = append(s.undo, func() { _ = l.Close() })
	}
	return l, err
}

// urlOf returns a URL at which this machine reaches l.
func urlOf(l net.Listener) string {
	addr := *l.Addr().(*net.TCPAddr)
	if addr.IP.IsUnspecified() {
		addr.IP = net.IPv4(127, 0, 0, 1)
	}
	return "http://" + addr.String()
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

// guard lets through only callers that can read the repo. The Host and Origin
// checks keep a web page out even if the token should leak to it.
func (s *Server) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch origin := r.Header.Get("Origin"); {
		case !web.IsLoopback(r.Host) || origin != "" && origin != "http://"+r.Host:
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
func (s *Server) Close() (err error) {
	for _, undo := range s.undo {
		undo()
	}
	if s.doors != nil {
		err = s.doors.Close()
	}
	err = errors.Join(err, s.node.Close())
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	for _, server := range s.servers {
		_ = server.Shutdown(ctx)
		_ = server.Close()
	}
	return err
}
