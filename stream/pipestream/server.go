package pipestream

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"math"
	"net"
	"sync"
	"time"

	"github.com/quic-go/quic-go"
)

// ServerConfig configures a Server. TLS and Open are required.
type ServerConfig struct {
	TLS *tls.Config
	// Open admits a session and returns its stages, before any entity is read. ctx
	// ends with the session. An error closes the connection.
	Open func(ctx context.Context, s *Session) (*Pipeline, error)
	// NeedToken refuses a client that presents none, without calling Open.
	NeedToken bool

	Capabilities Capabilities
	Limits       Limits
	Heartbeat    Heartbeat
	// Ledger keeps claim checks and yield tokens. If nil, they end with the Server.
	Ledger Ledger
	// ResetKey is a secret that stays the same across restarts. With it, a client
	// learns at once that the server has lost its connection.
	ResetKey *[32]byte
}

// Limits bounds what clients can ask of a server. Zero means the default.
type Limits struct {
	// Connections is 64 by default.
	Connections int
	// Streams is how many payloads one connection has in Transform at once: 128.
	Streams int
	// Memory is about how many bytes one connection's unfinished documents may
	// take to track: 1 GiB, which is over a million entities.
	Memory int
	// Payload is the most bytes in one payload. By default there is no limit.
	Payload int64
	// ChildrenPerMB is the most children for each million bytes, or part of that, of
	// a parent's Size or Length: 1,000.
	ChildrenPerMB int
	// EarlyWait is how long a child waits for its parent's header: 30 seconds.
	EarlyWait time.Duration
	// CheckpointTimeout is the longest that a checkpoint waits: 30 seconds.
	CheckpointTimeout time.Duration
	// ClaimExpiry is how long claim checks and yield tokens last: 24 hours.
	ClaimExpiry time.Duration
	// Claims is how many of those are kept, spent ones included: 10,000.
	Claims int
	// KeyProviders lists the approved ones: by default aws-kms, azure-keyvault,
	// gcp-kms and vault.
	KeyProviders []string
}

func (l Limits) withDefaults() Limits {
	l.Connections = cmp.Or(l.Connections, 64)
	l.Streams = cmp.Or(l.Streams, 128)
	l.Memory = cmp.Or(l.Memory, 1<<30)
	l.Payload = cmp.Or(l.Payload, math.MaxInt64)
	l.ChildrenPerMB = cmp.Or(l.ChildrenPerMB, 1000)
	l.Claims = cmp.Or(l.Claims, 10_000)
	l.EarlyWait = cmp.Or(l.EarlyWait, 30*time.Second)
	l.CheckpointTimeout = cmp.Or(l.CheckpointTimeout, 30*time.Second)
	l.ClaimExpiry = cmp.Or(l.ClaimExpiry, 24*time.Hour)
	if l.KeyProviders == nil {
		l.KeyProviders = []string{"aws-kms", "azure-keyvault", "gcp-kms", "vault"}
	}
	return l
}

// Session is a client's connection.
type Session struct {
	// ID is the client's choice, or else random. Connections may share one.
	ID    string
	Token string
	// Capabilities is what was agreed.
	Capabilities Capabilities
	Remote       net.Addr

	conn *quic.Conn
}

// End closes the connection, and tells the client err.
func (s *Session) End(err error) { closeConn(s.conn, err) }

// Server receives documents.
type Server struct {
	cfg       ServerConfig
	claims    *claims
	transport *quic.Transport
	listener  *quic.Listener
	stop      context.CancelFunc
	running   sync.WaitGroup
}

// Serve starts a server on conn, which stays the caller's to close.
func Serve(conn net.PacketConn, cfg ServerConfig) (_ *Server, err error) {
	if cfg.TLS == nil || cfg.Open == nil {
		return nil, errors.New("a PipeStream server needs TLS and Open")
	}
	cfg.Limits = cfg.Limits.withDefaults()
	s := &Server{cfg: cfg, transport: &quic.Transport{Conn: conn, StatelessResetKey: (*quic.StatelessResetKey)(cfg.ResetKey)}}
	if s.claims, err = loadClaims(cfg.Ledger, cfg.Limits); err != nil {
		return nil, err
	}
	s.listener, err = s.transport.Listen(withALPN(cfg.TLS), &quic.Config{
		HandshakeIdleTimeout: greetingTimeout,
		MaxIncomingStreams:   1, MaxIncomingUniStreams: int64(cfg.Limits.Streams),
		// A chunk of 1 MiB crosses without waiting for more credit.
		InitialStreamReceiveWindow: 2 << 20, MaxStreamReceiveWindow: 16 << 20,
		InitialConnectionReceiveWindow: 8 << 20, MaxConnectionReceiveWindow: 32 << 20,
	})
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	s.running.Go(func() { s.accept(ctx) })
	return s, nil
}

func (s *Server) accept(ctx context.Context) {
	room := make(chan struct{}, s.cfg.Limits.Connections)
	for {
		conn, err := s.listener.Accept(ctx)
		if err != nil {
			return
		}
		select {
		case room <- struct{}{}:
			s.running.Go(func() {
				defer func() { <-room }()
				stop := context.AfterFunc(ctx, func() { closeConn(conn, errorf(NoError, "the server is stopping")) })
				defer stop()
				if err := s.receive(conn); err != nil {
					closeConn(conn, err)
				}
			})
		default:
			closeConn(conn, errorf(NoError, "the server has %d connections already", cap(room)))
		}
	}
}

// States returns the state of each claim check and yield token that can still be
// used. What none of them refers to can be thrown away.
func (s *Server) States() [][]byte { return s.claims.states() }

// Close ends every session, and waits for their stages.
func (s *Server) Close() error {
	s.stop()
	s.running.Wait()
	return errors.Join(s.listener.Close(), s.transport.Close())
}
