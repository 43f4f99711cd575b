package aqueduct

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"

	"github.com/quic-go/quic-go"
)

// ServerConfig configures a Server. TLS and Handle are required.
type ServerConfig struct {
	TLS *tls.Config
	// Greet sees a client's headers before any of its messages is read, and returns
	// the server's. An error closes the connection as Refused, with the error's text.
	// If Greet is nil, every client is admitted and sent no headers.
	Greet func(client Headers) (Headers, error)
	// Handle serves a connection, given the receiver of its entrypoint channel. The
	// connection is closed when it returns.
	Handle func(c *Conn, entry *Receiver)

	Limits Limits
	// Connections is how many are served at once: 64 if zero.
	Connections int
}

// Server accepts connections.
type Server struct {
	cfg       ServerConfig
	transport *quic.Transport
	listener  *quic.Listener
	stop      context.CancelFunc
	running   sync.WaitGroup
}

// Serve starts a server on packets, which stays the caller's to close.
func Serve(packets net.PacketConn, cfg ServerConfig) (_ *Server, err error) {
	if cfg.TLS == nil || cfg.Handle == nil {
		return nil, errors.New("an Aqueduct server needs TLS and Handle")
	}
	if cfg.Greet == nil {
		cfg.Greet = func(Headers) (Headers, error) { return nil, nil }
	}
	s := &Server{cfg: cfg, transport: &quic.Transport{Conn: packets}}
	if s.listener, err = s.transport.Listen(withALPN(cfg.TLS), cfg.Limits.withDefaults().quic()); err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.running.Go(func() { s.accept(ctx) })
	return s, nil
}

func (s *Server) accept(ctx context.Context) {
	room := make(chan struct{}, cmp.Or(s.cfg.Connections, 64))
	for {
		q, err := s.listener.Accept(ctx)
		if err != nil {
			return
		}
		c := newConn(q, s.cfg.Limits, true)
		select {
		case room <- struct{}{}:
			s.running.Go(func() {
				defer func() { <-room }()
				s.serve(ctx, c)
			})
		default:
			_ = c.CloseWithError(LimitExceeded, fmt.Sprintf("the server has %d connections already", cap(room)))
		}
	}
}

func (s *Server) serve(ctx context.Context, c *Conn) {
	defer c.Close()
	stop := context.AfterFunc(ctx, func() { _ = c.CloseWithError(NoError, "the server is stopping") })
	defer stop()
	// Close waits for a Greet that has begun, and none begins after it.
	var greeting sync.Mutex
	c.greet = func(h Headers) (Headers, error) {
		greeting.Lock()
		defer greeting.Unlock()
		if err := c.err(); err != nil {
			return nil, err
		}
		return s.cfg.Greet(h)
	}
	c.start()
	_, err := c.PeerHeaders(context.Background())
	if err == nil {
		s.cfg.Handle(c, c.entry)
	}
	greeting.Lock()
	defer greeting.Unlock()
}

// Close ends every connection, and waits for their handlers.
func (s *Server) Close() error {
	s.stop()
	s.running.Wait()
	return errors.Join(s.listener.Close(), s.transport.Close())
}
