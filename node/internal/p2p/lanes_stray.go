package p2p

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/transport"
)

// serveStrayStreams serves the streams that the peer opens on a lane, until that closes. Its
// swarm takes the lane for any connection, and may choose it for identify or the DHT. Each
// stream is handled as if it had come on first, which leads to the same peer.
func (ls *Lanes) serveStrayStreams(lane transport.CapableConn, first network.Conn) {
	for {
		muxed, err := lane.AcceptStream()
		if err != nil {
			return
		}
		scope, err := ls.swarm().ResourceManager().OpenStream(first.RemotePeer(), network.DirInbound)
		if err != nil {
			_ = muxed.ResetWithError(network.StreamResourceLimitExceeded)
			continue
		}
		s := &strayStream{MuxedStream: muxed, conn: first, scope: scope, opened: time.Now()}
		go ls.swarm().StreamHandler()(s)
	}
}

// strayStream is a network.Stream on a connection that the swarm does not know.
type strayStream struct {
	network.MuxedStream
	conn     network.Conn
	scope    network.StreamManagementScope
	opened   time.Time
	protocol atomic.Pointer[protocol.ID]
}

func (s *strayStream) ID() string                 { return fmt.Sprintf("%s-%p", s.conn.ID(), s) }
func (s *strayStream) Conn() network.Conn         { return s.conn }
func (s *strayStream) Scope() network.StreamScope { return s.scope }

func (s *strayStream) Stat() network.Stats {
	return network.Stats{Direction: network.DirInbound, Opened: s.opened}
}

func (s *strayStream) Protocol() protocol.ID {
	if p := s.protocol.Load(); p != nil {
		return *p
	}
	return ""
}

func (s *strayStream) SetProtocol(p protocol.ID) error {
	if err := s.scope.SetProtocol(p); err != nil {
		return err
	}
	s.protocol.Store(&p)
	return nil
}

func (s *strayStream) Close() error {
	defer s.scope.Done()
	return s.MuxedStream.Close()
}

func (s *strayStream) Reset() error { return s.ResetWithError(0) }

func (s *strayStream) ResetWithError(code network.StreamErrorCode) error {
	defer s.scope.Done()
	return s.MuxedStream.ResetWithError(code)
}
