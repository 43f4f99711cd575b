package address

import (
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

// In a list that has a standard content, auto stands for that and None for nothing.
const (
	auto = "auto"
	None = "none"
)

// Expand returns a list's items with auto and None put into effect. An empty
// list is auto.
func Expand(values, standard []string) (all []string) {
	if len(values) == 0 {
		return standard
	}
	for _, item := range items(values) {
		switch item {
		case auto:
			all = append(all, standard...)
		case None:
		default:
			all = append(all, item)
		}
	}
	return all
}

// Hosts is Peers without URLs.
func Hosts(values []string) ([]peer.AddrInfo, error) {
	if i := slices.IndexFunc(items(values), IsURL); i >= 0 {
		return nil, fmt.Errorf("%q is a URL, where a multiaddr that ends in /p2p/ID is needed", items(values)[i])
	}
	return Peers(values)
}

// Bootstrap reads a list of peers that may hold "auto" or "none".
func Bootstrap(values, standard []string) ([]peer.AddrInfo, error) {
	return Hosts(Expand(values, standard))
}

// Routers reads a list of URLs that may hold "auto" or "none".
func Routers(values, standard []string) (urls []string, err error) {
	for _, text := range Expand(values, standard) {
		url, err := Server(text)
		if err != nil {
			return nil, err
		}
		urls = append(urls, url)
	}
	return urls, nil
}

// IDs reads peer IDs. A peer's whole address will do for its ID.
func IDs(values []string) (ids []peer.ID, err error) {
	for _, text := range items(values) {
		id, err := peer.Decode(text)
		if info, bad := peer.AddrInfoFromString(text); bad == nil {
			id, err = info.ID, nil
		}
		if err != nil {
			return nil, fmt.Errorf("%q is not a peer ID; `tswap id` on that machine prints one like 12D3Koo…", text)
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// Advertised reads multiaddrs at which others reach a node.
func Advertised(values []string) (addrs []ma.Multiaddr, err error) {
	for _, text := range items(values) {
		addr, err := ma.NewMultiaddr(text)
		addr, _ = peer.SplitAddr(addr)
		if err != nil || len(addr) < 2 || manet.IsIPUnspecified(addr) || addr[1].Value() == "0" {
			return nil, fmt.Errorf("%q is not an address that others can dial; one looks like /ip4/192.0.2.1/tcp/4747", text)
		}
		addrs = append(addrs, addr)
	}
	return addrs, nil
}

// AnyPublic reports whether one of the peers' addresses works across the Internet.
func AnyPublic(values []string) bool {
	peers, _ := Peers(values) // what does not parse names no peer
	return slices.ContainsFunc(peers, func(p peer.AddrInfo) bool { return slices.ContainsFunc(p.Addrs, manet.IsPublicAddr) })
}
