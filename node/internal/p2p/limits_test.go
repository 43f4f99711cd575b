package p2p

import (
	"fmt"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/tensorswap"
)

// admit does what libp2p does for a peer that connects and opens a TensorSwap stream.
func admit(m network.ResourceManager, id peer.ID, addr string) error {
	conn, err := m.OpenConnection(network.DirInbound, false, ma.StringCast(addr+"/udp/1/quic-v1"))
	if err != nil {
		return err
	}
	if err := conn.SetPeer(id); err != nil {
		return err
	}
	stream, err := m.OpenStream(id, network.DirInbound)
	if err != nil {
		return err
	}
	return stream.SetProtocol(tensorswap.Protocol)
}

func TestAFleetAtOneAddressGetsInAndCannotShutOthersOut(t *testing.T) {
	for name, c := range map[string]struct {
		fleet func(i int) string
		other string
	}{
		"one IPv4 address": {func(int) string { return "/ip4/198.51.100.1" }, "/ip4/198.51.100.2"},
		"one IPv6 subnet":  {func(i int) string { return fmt.Sprintf("/ip6/2001:db8:1::%x", i+1) }, "/ip6/2001:db8:2::1"},
	} {
		m, err := newResourceManager()
		if err != nil {
			t.Fatal(err)
		}
		admitted := 0
		for i := range 2 * connsPerAddress {
			if admit(m, peer.ID(fmt.Sprint(i)), c.fleet(i)) == nil {
				admitted++
			}
		}
		if err := admit(m, "other", c.other); admitted != connsPerAddress || admitted < 2*500 || err != nil {
			t.Errorf("%s: %d got in, and another: %v", name, admitted, err)
		}
		_ = m.Close()
	}
}
