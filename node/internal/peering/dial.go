package peering

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/tensorswap/tswap/bitswap"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/node/internal/p2p"
	"github.com/tensorswap/tswap/tensorswap"
)

// ErrNotAllowed says of a peer that the allow-list keeps it out.
var ErrNotAllowed = errors.New("not on this node's allow-list; add it to the setting allow, or to peers")

var errOffline = errors.New("this node is offline")

// protocols returns the libp2p wires in order of preference.
func protocols() []protocol.ID {
	return slices.Concat([]protocol.ID{tensorswap.Protocol}, bitswap.Protocols())
}

// dial opens a link to a peer, on the best wire that it speaks.
func (n *Network) dial(ctx context.Context, info peer.AddrInfo) (wire.Link, error) {
	switch {
	case n.Config.Offline:
		return nil, errOffline
	case !n.Host.Allows(info.ID):
		return nil, ErrNotAllowed
	case address.IsURL(string(info.ID)):
		return n.Gateways.Dial(ctx, info.ID, len(info.Addrs) > 0) // see Router.Find
	}
	stream, err := n.Host.OpenStream(ctx, info, protocols())
	if errors.Is(err, p2p.ErrNoAddress) && n.Router.Locate(ctx, info.ID) {
		stream, err = n.Host.OpenStream(ctx, info, protocols())
	} else if errors.Is(err, p2p.ErrUnreachable) && ctx.Err() == nil {
		n.Router.Relocate(info.ID, func() { n.Scores.Redial(info.ID, time.Now()) })
	}
	switch {
	case err != nil:
		return nil, err
	case stream.Protocol() == tensorswap.Protocol:
		return n.TensorSwap.Link(stream), nil
	}
	return n.bitswap.Link(stream), nil
}

// banned hangs up on a peer that has just been banned.
func (n *Network) banned(id peer.ID) {
	status := n.Scores.Status(id, time.Now())
	n.Config.Log.Info("banned a peer", "peer", wire.Name(id), "until", status.BannedUntil.Format(time.TimeOnly), "why", status.BanReason)
	_ = n.Host.Network().ClosePeer(id)
}

// Meet has routing dial the allowed peers among from and the named ones. It returns the
// URLs of the gateways among them.
func (n *Network) Meet(from []peer.AddrInfo) (gateways []string) {
	var allowed []peer.AddrInfo
	for _, p := range slices.Concat(from, n.Config.Named) {
		seen := slices.IndexFunc(allowed, func(other peer.AddrInfo) bool { return other.ID == p.ID })
		if seen >= 0 {
			allowed[seen].Addrs = slices.Concat(allowed[seen].Addrs, p.Addrs)
		} else if n.Host.Allows(p.ID) {
			allowed = append(allowed, p)
		}
	}
	hosts, gateways := splitSources(allowed)
	n.Router.Meet(hosts)
	return gateways
}

// splitSources separates libp2p peers from the URLs of gateways.
func splitSources(sources []peer.AddrInfo) (hosts []peer.AddrInfo, gateways []string) {
	for _, info := range sources {
		if address.IsURL(string(info.ID)) {
			gateways = append(gateways, string(info.ID))
		} else {
			hosts = append(hosts, info)
		}
	}
	return hosts, gateways
}
