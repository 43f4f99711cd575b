package p2p

import (
	"log/slog"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/tensorswap/tswap/tensorswap"
)

func TestAnIdleTswapIsKeptWhileItIsConnectedAndAnotherProgramIsNot(t *testing.T) {
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	newHost := func() *Host {
		key, _, err := crypto.GenerateEd25519Key(nil)
		check(err)
		h, err := New(Config{Key: key, Refuses: func(peer.ID) bool { return false }, Log: slog.New(slog.DiscardHandler)})
		check(err)
		t.Cleanup(func() { _ = h.Close() })
		return h
	}
	origin, other, worker := newHost(), newHost(), newHost()
	worker.SetStreamHandler(tensorswap.Protocol, func(network.Stream) {})
	for _, h := range []*Host{other, worker} {
		check(origin.Connect(t.Context(), listenOn(t, h))) // which returns once h is identified
	}
	await := func(kept bool) {
		t.Helper()
		for end := time.Now().Add(time.Minute); origin.ConnManager().IsProtected(worker.ID(), "") != kept; time.Sleep(time.Millisecond) {
			if time.Now().After(end) {
				t.Fatalf("kept never became %v", kept)
			}
		}
	}
	await(true)
	if origin.ConnManager().IsProtected(other.ID(), "") {
		t.Error("another program is kept")
	}
	check(worker.Close())
	await(false)
}

func listenOn(t *testing.T, h *Host) peer.AddrInfo {
	if err := h.Network().Listen(ma.StringCast("/ip4/127.0.0.1/tcp/0")); err != nil {
		t.Fatal(err)
	}
	return peer.AddrInfo{ID: h.ID(), Addrs: h.Network().ListenAddresses()}
}
