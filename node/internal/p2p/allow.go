package p2p

import (
	"crypto/sha256"
	"fmt"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// A peer that exchanges blocks outranks the DHT's peers, which have 5, when the
// connection manager trims.
const (
	wireTag      = "wire"
	askingWeight = 20
	sourceWeight = 50
)

// Allows reports whether the host may exchange blocks with a peer.
func (h *Host) Allows(id peer.ID) bool { return h.allowed == nil || h.allowed[id] || h.named[id] }

// Closed reports whether a swarm key or an allow-list keeps strangers out.
func (h *Host) Closed() bool { return h.Keyed() || h.allowed != nil }

// Keyed reports whether the host has a swarm key.
func (h *Host) Keyed() bool { return h.swarmKey != nil }

// Fingerprint returns a few characters by which to compare swarm keys, or "".
func (h *Host) Fingerprint() string {
	if !h.Keyed() {
		return ""
	}
	sum := sha256.Sum256(h.swarmKey)
	return fmt.Sprintf("%x", sum[:4])
}

// SetStreamHandler serves a protocol to the allowed peers alone. Every wire gets
// its streams this way, so the list covers any that is added. libp2p's own
// services and the DHT, which carry no content, use the Host within.
func (h *Host) SetStreamHandler(p protocol.ID, handle network.StreamHandler) {
	h.Host.SetStreamHandler(p, func(s network.Stream) {
		id := s.Conn().RemotePeer()
		if !h.Allows(id) {
			_ = s.ResetWithError(network.StreamGated)
			return
		}
		h.ConnManager().UpsertTag(id, wireTag, func(weight int) int { return max(weight, askingWeight) })
		handle(h.protect(s))
	})
}
