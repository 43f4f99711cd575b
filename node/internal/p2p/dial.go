package p2p

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"
)

const (
	negotiateTimeout = 5 * time.Second
	identifyPatience = 2 * time.Second
)

// Try dials a peer unless it is connected, however lately that has failed. The
// error is one short line.
func (h *Host) Try(ctx context.Context, info peer.AddrInfo) error {
	h.prepare(info)
	_, err := h.Network().DialPeer(ctx, info.ID)
	return h.unreachable(err)
}

func (h *Host) prepare(info peer.AddrInfo) {
	h.Peerstore().AddAddrs(info.ID, info.Addrs, peerstore.TempAddrTTL)
	if s, ok := h.Network().(*swarm.Swarm); ok {
		s.Backoff().Clear(info.ID) // the caller decides when to try again
	}
}

// OpenStream opens a stream on the first of protocols that the peer speaks. It
// always waits for the peer's reply, so success shows that the peer is there.
// The error is one short line.
func (h *Host) OpenStream(ctx context.Context, info peer.AddrInfo, protocols []protocol.ID) (network.Stream, error) {
	h.prepare(info)
	if err := h.connect(ctx, info.ID); err != nil {
		return nil, h.unreachable(err)
	}
	stream, err := h.newStream(ctx, info.ID)
	if err != nil {
		return nil, h.unreachable(err)
	}
	ctx, cancel := context.WithTimeout(ctx, negotiateTimeout)
	defer cancel()
	stop := context.AfterFunc(ctx, func() { _ = stream.Reset() })
	agreed, err := multistream.SelectOneOf(protocols, stream)
	if err == nil {
		err = stream.SetProtocol(agreed)
	}
	if stop() && err == nil {
		h.ConnManager().TagPeer(info.ID, wireTag, sourceWeight)
		return h.protect(stream), nil
	}
	_ = stream.Reset()
	switch {
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		// The connection only seems to be up. The next dial must make a new one.
		_ = stream.Conn().Close()
		return nil, fmt.Errorf("unreachable: no reply in %v", negotiateTimeout)
	case errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}):
		return nil, errors.New("speaks neither TensorSwap nor Bitswap")
	}
	return nil, fmt.Errorf("refused the stream: %s", oneLine(errors.Join(err, ctx.Err()).Error()))
}

// newStream opens a stream on any connection but a lane, which may be closed at any time.
func (h *Host) newStream(ctx context.Context, id peer.ID) (network.Stream, error) {
	conns, hasLanes := h.Lanes.firstConns(id)
	conns = slices.DeleteFunc(conns, isRelayed)
	if hasLanes && len(conns) > 0 {
		return conns[len(conns)-1].NewStream(ctx)
	}
	return h.Network().NewStream(ctx, id)
}

// ListenAddrsOf returns where a connected peer says that it listens.
func (h *Host) ListenAddrsOf(id peer.ID) []ma.Multiaddr {
	if basic, ok := h.Host.(interface{ IDService() identify.IDService }); ok {
		timer := time.NewTimer(identifyPatience)
		defer timer.Stop()
		for _, c := range h.Network().ConnsToPeer(id) {
			select {
			case <-basic.IDService().IdentifyWait(c):
			case <-timer.C:
				return nil
			}
		}
	}
	return h.Peerstore().Addrs(id)
}

// Neighbours returns the named peers, then the connected ones that speak one of
// protocols: the nearest first, and otherwise in random order.
func (h *Host) Neighbours(protocols []protocol.ID) []peer.AddrInfo {
	distance := make(map[peer.ID]reach)
	for _, c := range h.Network().Conns() {
		if p, _ := h.Peerstore().FirstSupportedProtocol(c.RemotePeer(), protocols...); p != "" && h.Allows(c.RemotePeer()) && !c.Stat().Limited {
			distance[c.RemotePeer()] = reachOf(c.RemoteMultiaddr())
		}
	}
	for id := range h.named {
		distance[id] = -1
	}
	var all []peer.AddrInfo
	for id := range distance {
		all = append(all, peer.AddrInfo{ID: id})
	}
	rand.Shuffle(len(all), func(i, j int) { all[i], all[j] = all[j], all[i] })
	slices.SortStableFunc(all, func(a, b peer.AddrInfo) int { return int(distance[a.ID] - distance[b.ID]) })
	return all
}
