package p2p

import (
	"cmp"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// reach is how far away an address is.
type reach int

const (
	loopback reach = iota
	lan
	internet
	relayed
)

func has(a ma.Multiaddr, code int) bool {
	return slices.ContainsFunc(a, func(c ma.Component) bool { return c.Code() == code })
}

func reachOf(a ma.Multiaddr) reach {
	switch {
	case has(a, ma.P_CIRCUIT):
		return relayed
	case manet.IsIPLoopback(a):
		return loopback
	case manet.IsPrivateAddr(a):
		return lan
	}
	return internet
}

// preference orders the transports: QUIC, WebSocket, TCP across the Internet.
// Nearby, where loss is rare and the processor is the limit, TCP goes first: it
// is about three times as fast as QUIC there.
func preference(a ma.Multiaddr) int {
	switch {
	case has(a, ma.P_QUIC_V1):
		return 1
	case has(a, ma.P_WS) || has(a, ma.P_WSS):
		return 2
	case reachOf(a) <= lan:
		return 0
	}
	return 3
}

// dialStep is the head start that one kind of address has over the next. A dial
// that fails sooner gives way at once.
const dialStep = 200 * time.Millisecond

// rank dials near addresses before far ones, and each in order of preference.
// Addresses of one kind are dialed together.
func rank(addrs []ma.Multiaddr) []network.AddrDelay {
	compare := func(a, b ma.Multiaddr) int {
		return cmp.Or(cmp.Compare(max(reachOf(a), lan), max(reachOf(b), lan)), cmp.Compare(preference(a), preference(b)))
	}
	addrs = slices.SortedStableFunc(slices.Values(addrs), compare)
	ranked := make([]network.AddrDelay, len(addrs))
	var delay time.Duration
	for i, a := range addrs {
		if i > 0 && compare(addrs[i-1], a) != 0 {
			delay += dialStep
		}
		ranked[i] = network.AddrDelay{Addr: a, Delay: delay}
	}
	return ranked
}

// Stranger reports whether a peer that connects from remote is neither nearby
// nor named.
func (h *Host) Stranger(id peer.ID, remote ma.Multiaddr) bool {
	return !h.named[id] && reachOf(remote) > lan
}

// Introduced keeps the addresses of other that are no nearer than the peer that
// gave them, so that a far peer cannot aim this node at its own network.
func (h *Host) Introduced(by peer.ID, other peer.AddrInfo) peer.AddrInfo {
	nearest := internet
	for _, c := range h.Network().ConnsToPeer(by) {
		nearest = min(nearest, reachOf(c.RemoteMultiaddr()))
	}
	other.Addrs = noNearerThan(nearest, other.Addrs)
	if other.ID == h.ID() {
		other.Addrs = nil
	}
	return other
}

// Near reports whether an address is on this machine or its network. Nil is not.
func Near(a ma.Multiaddr) bool { return len(a) > 0 && reachOf(a) <= lan }

// Nearest returns the address of the nearest connected peer, or nil if none is near.
func (h *Host) Nearest() (nearest ma.Multiaddr) {
	for _, c := range h.Network().Conns() {
		if a := c.RemoteMultiaddr(); Near(a) && (nearest == nil || reachOf(a) < reachOf(nearest)) {
			nearest = a
		}
	}
	return nearest
}

// NoNearerThan is Introduced for addresses that came from source, which is far away if
// nil. It reuses addrs.
func NoNearerThan(source ma.Multiaddr, addrs []ma.Multiaddr) []ma.Multiaddr {
	if !Near(source) {
		return noNearerThan(internet, addrs)
	}
	return noNearerThan(reachOf(source), addrs)
}

func noNearerThan(nearest reach, addrs []ma.Multiaddr) []ma.Multiaddr {
	return slices.DeleteFunc(addrs, func(a ma.Multiaddr) bool {
		first, _ := ma.SplitFunc(a, func(c ma.Component) bool { return c.Code() == ma.P_CIRCUIT })
		return reachOf(first) < nearest || nearest == internet && !manet.IsPublicAddr(first)
	})
}

// FullAddrs returns the addresses at which the host can be dialed, with its ID,
// the best first.
func (h *Host) FullAddrs() []ma.Multiaddr {
	self := ma.StringCast("/p2p/" + h.ID().String())
	var all []ma.Multiaddr
	for _, ranked := range rank(h.Addrs()) {
		all = append(all, ranked.Addr.Encapsulate(self))
	}
	return all
}

// maxShared keeps the line that share prints short enough to paste.
const maxShared = 6

// SharedAddrs returns the few addresses to hand to another machine. Loopback
// ones are among them only if there are no others, and then local is set.
func (h *Host) SharedAddrs() (addrs []ma.Multiaddr, local bool) {
	all := h.FullAddrs()
	addrs = slices.DeleteFunc(slices.Clone(all), func(a ma.Multiaddr) bool { return reachOf(a) == loopback })
	local = len(addrs) == 0
	if local {
		addrs = all
	}
	// Each network gets its best two transports, and each kind of network its turn,
	// so that the many addresses of one kind crowd out no other.
	perNetwork, perReach, turn := make(map[string]int), make(map[reach]int), make(map[string]int)
	addrs = slices.DeleteFunc(addrs, func(a ma.Multiaddr) bool {
		perNetwork[a[0].String()]++
		if perNetwork[a[0].String()] > 2 {
			return true
		}
		perReach[reachOf(a)]++
		turn[a.String()] = perReach[reachOf(a)]
		return false
	})
	slices.SortStableFunc(addrs, func(a, b ma.Multiaddr) int { return cmp.Compare(turn[a.String()], turn[b.String()]) })
	return addrs[:min(len(addrs), maxShared)], local
}
