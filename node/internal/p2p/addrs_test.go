package p2p

import (
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

const relay = "/ip4/8.8.4.4/tcp/1/p2p/12D3KooWE5fWRpgyqmNrgjD4tLJ2Hpty4U4hXvhqUBHiZaTt5hXV/p2p-circuit"

// Nothing here is dialed: the addresses are only sorted.
func TestNearAddressesGoFirstAndTransportsInTheirOrder(t *testing.T) {
	want := []string{
		"/ip4/192.168.1.2/tcp/1", "/ip4/192.168.1.2/udp/1/quic-v1", "/ip4/192.168.1.2/tcp/2/ws",
		"/ip4/8.8.4.4/udp/1/quic-v1", "/ip4/8.8.4.4/tcp/2/ws", "/ip4/8.8.4.4/tcp/1", relay,
	}
	var addrs []ma.Multiaddr
	for _, text := range slices.Backward(want) {
		addrs = append(addrs, ma.StringCast(text))
	}
	ranked := rank(addrs)
	for i, r := range ranked {
		if r.Addr.String() != want[i] || i > 0 && r.Delay <= ranked[i-1].Delay {
			t.Errorf("place %d: %v after %v, want %s", i, r.Addr, r.Delay, want[i])
		}
	}
}

func TestOnlyUnnamedPeersOnPublicAddressesAreStrangers(t *testing.T) {
	h := &Host{named: map[peer.ID]bool{"named": true}}
	for addr, want := range map[string]bool{"/ip4/127.0.0.1/tcp/1": false, "/ip4/10.1.2.3/tcp/1": false, "/ip6/fd00::1/tcp/1": false, "/ip4/8.8.4.4/tcp/1": true, relay: true} {
		if h.Stranger("other", ma.StringCast(addr)) != want || h.Stranger("named", ma.StringCast(addr)) {
			t.Errorf("wrong for %s", addr)
		}
	}
}
