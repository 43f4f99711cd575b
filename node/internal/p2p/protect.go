package p2p

import (
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/tensorswap"
)

// maxIdleKept is how many other tswap nodes may stay connected with nothing to do.
const maxIdleKept = 1024

// protectFleet keeps the connection manager from idle tswap nodes, until the result is
// closed. A worker that has named this node would only dial it again.
func protectFleet(h host.Host) (event.Subscription, error) {
	const tag = "tswap"
	events, err := h.EventBus().Subscribe([]any{new(event.EvtPeerIdentificationCompleted), new(event.EvtPeerConnectednessChanged)})
	if err != nil {
		return nil, err
	}
	go func() {
		kept := map[peer.ID]bool{}
		for e := range events.Out() {
			switch e := e.(type) {
			case event.EvtPeerIdentificationCompleted:
				if len(kept) < maxIdleKept && slices.Contains(e.Protocols, tensorswap.Protocol) && !e.Conn.IsClosed() {
					kept[e.Peer] = true
					h.ConnManager().Protect(e.Peer, tag)
				}
			case event.EvtPeerConnectednessChanged:
				if e.Connectedness == network.NotConnected {
					delete(kept, e.Peer)
					h.ConnManager().Unprotect(e.Peer, tag)
				}
			}
		}
	}()
	return events, nil
}

// protect keeps the connection manager from a peer for as long as a TensorSwap stream is
// open. It closes connections once there are 192, which one fleet or six peers' lanes reach.
// Bitswap streams do not count, because every kubo that is connected keeps one open.
func (h *Host) protect(s network.Stream) network.Stream {
	if s.Protocol() != tensorswap.Protocol {
		return s
	}
	id, tag := s.Conn().RemotePeer(), s.ID()
	h.ConnManager().Protect(id, tag)
	return &protectedStream{s, sync.OnceFunc(func() { h.ConnManager().Unprotect(id, tag) })}
}

type protectedStream struct {
	network.Stream
	unprotect func()
}

func (s *protectedStream) Close() error {
	s.unprotect()
	return s.Stream.Close()
}

func (s *protectedStream) Reset() error {
	s.unprotect()
	return s.Stream.Reset()
}
