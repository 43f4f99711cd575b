package p2p

import (
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	ma "github.com/multiformats/go-multiaddr"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func loopbackHost(t *testing.T, allowed ...peer.ID) *Host {
	key, _, err := crypto.GenerateEd25519Key(nil)
	check(t, err)
	h, err := New(Config{Key: key, Allowed: allowed, Refuses: func(peer.ID) bool { return false }})
	check(t, err)
	t.Cleanup(func() { h.Close() })
	check(t, h.Listen([]ma.Multiaddr{ma.StringCast("/ip4/127.0.0.1/tcp/0")}))
	return h
}

func (h *Host) info() peer.AddrInfo {
	addrs, _ := h.Network().InterfaceListenAddresses()
	return peer.AddrInfo{ID: h.ID(), Addrs: ma.FilterAddrs(addrs, Near)}
}

func TestALongerWayGivesWayOnlyToAProvenLocalAddress(t *testing.T) {
	far, near, impostor := loopbackHost(t), loopbackHost(t), loopbackHost(t)
	relay := loopbackHost(t, far.ID(), near.ID())
	stop, err := relay.ServeRelay(false)
	check(t, err)
	defer func() { _ = stop() }()
	if _, err := client.Reserve(t.Context(), impostor, relay.info()); err == nil {
		t.Error("the relay serves a peer that is not on its list")
	}
	_, err = client.Reserve(t.Context(), far, relay.info())
	check(t, err)
	circuit := relay.info().Addrs[0].Encapsulate(ma.StringCast("/p2p/" + relay.ID().String() + "/p2p-circuit"))
	check(t, near.Connect(t.Context(), peer.AddrInfo{ID: far.ID(), Addrs: []ma.Multiaddr{circuit}}))
	first := near.Network().ConnsToPeer(far.ID())[0]

	check(t, near.ConnectNearby(t.Context(), peer.AddrInfo{ID: far.ID(), Addrs: impostor.info().Addrs}))
	if !isRelayed(first) || first.IsClosed() {
		t.Fatal("a false claim ended the connection")
	}
	check(t, near.ConnectNearby(t.Context(), far.info()))
	if !first.IsClosed() || !near.hasDirect(far.ID()) {
		t.Errorf("connected by %v", near.Network().ConnsToPeer(far.ID()))
	}
}

// This is the list as a public node has it: strangers may connect, for the DHT.
func TestAHandlerSeesOnlyAllowedPeers(t *testing.T) {
	const wire protocol.ID = "/any/wire"
	friend, stranger := loopbackHost(t), loopbackHost(t)
	h := loopbackHost(t, friend.ID())
	h.SetStreamHandler(wire, func(s network.Stream) { _, _ = s.Write([]byte{1}); s.Close() })
	for caller, want := range map[*Host]int{friend: 1, stranger: 0} {
		check(t, caller.Try(t.Context(), h.info()))
		got := 0
		if s, err := caller.OpenStream(t.Context(), h.info(), []protocol.ID{wire}); err == nil {
			check(t, s.SetReadDeadline(time.Now().Add(time.Minute)))
			got, _ = s.Read(make([]byte, 1))
		}
		if got != want {
			t.Errorf("read %d bytes, want %d", got, want)
		}
	}
}

// Nothing here is dialed.
func TestNobodyCanAimANodeNearerThanThemselves(t *testing.T) {
	all := []string{"/ip4/127.0.0.1/tcp/1", "/ip4/192.168.1.2/tcp/1", "/ip4/8.8.4.4/tcp/1", relay}
	for i, teller := range []ma.Multiaddr{ma.StringCast(all[0]), ma.StringCast(all[1]), nil} {
		var addrs []ma.Multiaddr
		for _, text := range all {
			addrs = append(addrs, ma.StringCast(text))
		}
		if got := NoNearerThan(teller, slices.Clone(addrs)); !slices.EqualFunc(got, addrs[i:], ma.Multiaddr.Equal) {
			t.Errorf("from %v: %v", teller, got)
		}
	}
}
