package address

import (
	"fmt"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// items splits values that each hold one or more comma-separated items.
func items(values []string) (all []string) {
	for _, value := range values {
		for item := range strings.SplitSeq(value, ",") {
			all = append(all, trim(item))
		}
	}
	return all
}

// Peers reads multiaddrs that end in /p2p/ID, and gathers each peer's together.
// A value may hold several, with commas between them. A gateway's URL becomes a
// peer that has that URL for an ID.
func Peers(values []string) ([]peer.AddrInfo, error) {
	var peers []peer.AddrInfo
	for _, text := range items(values) {
		info, err := onePeer(text)
		if err != nil {
			return nil, err
		}
		if i := slices.IndexFunc(peers, func(p peer.AddrInfo) bool { return p.ID == info.ID }); i >= 0 {
			peers[i].Addrs = append(peers[i].Addrs, info.Addrs...)
		} else {
			peers = append(peers, *info)
		}
	}
	return peers, nil
}

func onePeer(text string) (*peer.AddrInfo, error) {
	if IsURL(text) {
		url, err := Server(text)
		return &peer.AddrInfo{ID: peer.ID(url)}, err
	}
	addr, err := ma.NewMultiaddr(text)
	if err != nil {
		return nil, fmt.Errorf("%q is not a peer's address; one looks like /ip4/192.0.2.1/tcp/4747/p2p/12D3Koo… or https://gateway.example", text)
	}
	info, err := peer.AddrInfoFromP2pAddr(addr)
	if err != nil {
		return nil, fmt.Errorf("the address %q does not end in /p2p/ID; `tswap id` on that machine prints it whole", text)
	}
	return info, nil
}

// Listen reads multiaddrs to listen on.
func Listen(values []string) ([]ma.Multiaddr, error) {
	var addrs []ma.Multiaddr
	for _, text := range items(values) {
		addr, err := ma.NewMultiaddr(text)
		if err != nil || len(addr) < 2 {
			return nil, fmt.Errorf("%q is not an address to listen on; one looks like /ip4/0.0.0.0/tcp/4747", text)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// AllLoopback reports whether values name no peer beyond this machine. A gateway
// does not count, as it never dials back.
func AllLoopback(values []string) bool {
	peers, _ := Peers(values) // what does not parse names no peer
	return !slices.ContainsFunc(peers, func(p peer.AddrInfo) bool {
		return slices.ContainsFunc(p.Addrs, func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) })
	})
}
