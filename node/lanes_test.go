package node_test

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/throttle"
	"github.com/tensorswap/tswap/node"
)

// tunnel forwards TCP connections to a node, and holds each to a rate in both directions.
type tunnel struct {
	addr  string
	mu    sync.Mutex
	conns []net.Conn // the dialer's ends, oldest first
}

func (u *tunnel) Addrs() []string { return []string{u.addr} }

func (u *tunnel) dialed() []net.Conn {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.conns
}

func newTunnel(t *testing.T, to *node.Node, bytesPerSecond int64) *tunnel {
	const portAt = 4 // in /ip4/IP/tcp/PORT/p2p/ID
	target := "127.0.0.1:" + strings.Split(to.Addrs()[0], "/")[portAt]
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	u := &tunnel{addr: fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", listener.Addr().(*net.TCPAddr).Port, to.ID())}
	var running sync.WaitGroup
	forward := func(dst, src net.Conn) {
		_, _ = io.Copy(dst, throttle.New(bytesPerSecond).Reader(t.Context(), src))
		_ = dst.Close()
		_ = src.Close()
	}
	running.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				_ = near.Close()
				continue
			}
			u.mu.Lock()
			u.conns = append(u.conns, near)
			u.mu.Unlock()
			running.Go(func() { forward(near, far) })
			running.Go(func() { forward(far, near) })
		}
	})
	t.Cleanup(func() {
		_ = listener.Close()
		for _, c := range u.dialed() {
			_ = c.Close()
		}
		running.Wait()
	})
	return u
}

func withSwarmKey(c *node.Config) {
	key := "/key/swarm/psk/1.0.0/\n/base16/\n" + strings.Repeat("5a", 32) + "\n"
	if err := os.WriteFile(filepath.Join(c.Repo, "swarm.key"), []byte(key), 0o600); err != nil {
		panic(err)
	}
}

// One connection would take 24 s. The tunnel also ends a lane under way.
func TestALongFetchUsesMoreConnectionsWhicheverSideDialed(t *testing.T) {
	t.Parallel()
	files := tree{"": random(1, 24*mib)}
	for _, seederDials := range []bool{false, true} {
		t.Run(fmt.Sprint("the seeder dials: ", seederDials), func(t *testing.T) {
			t.Parallel()
			accepting := newNode(t, withSwarmKey)
			way := newTunnel(t, accepting, mib)
			dialing := newNode(t, withSwarmKey, func(c *node.Config) { c.Peers = way.Addrs() })
			eventually(t, "they are connected", func() bool { return peerOf(accepting, dialing.ID()).Connections == 1 })
			seeder, fetcher := accepting, dialing
			if seederDials {
				seeder, fetcher = dialing, accepting
			}
			o := node.GetOptions{FetchOptions: node.FetchOptions{From: []string{"/p2p/" + seeder.ID()}, Timeout: time.Minute}}
			r := startGet(t.Context(), t, fetcher, share(t, seeder, files), o)
			eventually(t, "both sides count the lanes", func() bool {
				return peerOf(seeder, fetcher.ID()).Connections >= 4 && peerOf(fetcher, seeder.ID()).Connections >= 4
			})
			_ = way.dialed()[2].Close()

			got := r.ok(t)
			files.check(t, got.Path)
			if len(got.Peers) != 1 || got.Peers[0].Connections < 3 || got.Peers[0].Transport != "tcp" || fetcher.Sessions()[0].BlocksFailed > 0 {
				t.Errorf("%+v", fetcher.Sessions())
			}
			eventually(t, "the lanes close", func() bool { return peerOf(dialing, accepting.ID()).Connections == 1 })
		})
	}
}

func TestTheLimitOnConnectionsHasBounds(t *testing.T) {
	for _, limit := range []int{-1, 65} {
		_, err := node.New(node.Config{Repo: t.TempDir(), Offline: true, MaxConnections: limit})
		wantError(t, err, "from 1 to 64")
	}
}

func TestAFailedDialNamesItsCause(t *testing.T) {
	t.Parallel()
	other := newNode(t)
	slammer := must(net.Listen("tcp", "127.0.0.1:0"))
	defer slammer.Close()
	go func() {
		// This is what libp2p does with a connection that is past its limits.
		for c, err := slammer.Accept(); err == nil; c, err = slammer.Accept() {
			_ = c.Close()
		}
	}()
	full := fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", slammer.Addr().(*net.TCPAddr).Port, other.ID())
	keyed, plain := newNode(t, withSwarmKey), newNode(t)
	ref := share(t, other, tree{"": random(1, kib)})
	for _, c := range []struct {
		from       *node.Node
		to, reason string
	}{
		{plain, full, "it may have too many connections"},
		{keyed, full, "it may have too many connections"},
		{newNode(t), keyed.Addrs()[0], "check that both have the same swarm.key"},
		{newNode(t, withSwarmKey), other.Addrs()[0], "check that both have the same swarm.key"},
		{newNode(t, withSwarmKey), "/ip4/127.0.0.1/udp/1/quic-v1/p2p/" + other.ID(), "QUIC cannot be used with a swarm.key"},
	} {
		o := node.GetOptions{FetchOptions: node.FetchOptions{From: []string{c.to}}}
		err := startGet(t.Context(), t, c.from, ref, o).fails(t, c.reason)
		if c.to == full && strings.Contains(err.Error(), "swarm.key") {
			t.Error(err)
		}
	}
}
