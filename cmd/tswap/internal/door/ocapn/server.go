// Package ocapn is the OCapN door: its server, and the client that push and pull use.
// The protocol itself is the imported stream/ocapn.
//
// A client logs in with a token and gets a capability, which it can narrow to one path
// and pass on. A narrowed capability reaches nothing outside that path, and revoking
// the token voids every capability that was made from it. docs/reference/ocapn.md lists the
// methods.
package ocapn

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/netutil"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/ocapn"
)

const (
	maxConns = 512
	// maxTransfers bounds the pulls and pushes of all connections together.
	maxTransfers = 64
	// Until a client has logged in, the server reads only this many bytes from it, and
	// waits only this long.
	loginBytes   = 16 << 10
	loginTimeout = 10 * time.Second
	// acceptRetry is the wait after a failure to accept a connection.
	acceptRetry = 100 * time.Millisecond
)

type server struct {
	node     *node.Node
	tokens   *token.Store
	listener net.Listener
	stop     context.CancelCauseFunc
	work     sync.WaitGroup
	open     atomic.Int32 // the pulls and pushes that are running
}

// Serve runs the door on l until header it returns is closed.
func Serve(l *endpoint.Listener, n *node.Node, tokens *token.Store) (io.Closer, error) {
	ctx, stop := context.WithCancelCause(context.Background())
	s := &server{node: n, tokens: tokens, listener: netutil.LimitListener(l.TCP, maxConns), stop: stop}
	s.work.Go(func() { s.acceptLoop(ctx, l.TLS) })
	return s, nil
}

func (s *server) acceptLoop(ctx context.Context, config *tls.Config) {
	for ctx.Err() == nil {
		conn, err := s.listener.Accept()
		if err == nil {
			s.work.Go(func() { s.serveConn(ctx, tls.Server(conn, config)) })
		} else if ctx.Err() == nil {
			s.node.Logger().Warn("the ocapn door cannot take a connection", "error", err)
			time.Sleep(acceptRetry)
		}
	}
}

func (s *server) Close() error {
	s.stop(errors.New("the node is shutting down"))
	err := s.listener.Close()
	s.work.Wait()
	return err
}

// serveConn serves one client until it goes. At first it offers only a login.
func (s *server) serveConn(ctx context.Context, conn net.Conn) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	deadline := time.AfterFunc(loginTimeout, func() { cancel(fmt.Errorf("no token was accepted within %v", loginTimeout)) })
	defer deadline.Stop()
	limited := &preLoginConn{Conn: conn, left: loginBytes, released: make(chan struct{})}
	bootstrap := &ocapn.Object{Name: "Door", Methods: map[string]ocapn.Method{"login": func(ctx context.Context, args []any) (any, error) {
		k := capability{server: s}
		if err := decodeArgs(args, &k.secret); err != nil {
			return nil, err
		}
		if _, _, err := s.tokens.Authorize(ctx, k.secret, token.Read); err != nil {
			return nil, err
		}
		deadline.Stop()
		limited.release()
		return k.object(), nil
	}}}
	why := ocapn.NewConn(ctx, limited, bootstrap, ocapn.Config{}).Wait()
	s.node.Logger().Debug("an ocapn client has gone", "why", why)
}

// preLoginConn lets only a few bytes be read, and then blocks until it is released. So
// a client without a token cannot make the server parse or hold much.
type preLoginConn struct {
	net.Conn
	left     int // bytes that may be read before the release
	once     sync.Once
	released chan struct{}
}

func (a *preLoginConn) release() { a.once.Do(func() { close(a.released) }) }

func (a *preLoginConn) Read(p []byte) (int, error) {
	if a.left == 0 {
		<-a.released
		return a.Conn.Read(p)
	}
	n, err := a.Conn.Read(p[:min(len(p), a.left)])
	a.left -= n
	return n, err
}

func (a *preLoginConn) Close() error {
	defer a.release()
	return a.Conn.Close()
}
