//go:build interop

package rig

import (
	"io"
	"net"
	"sync"
	"testing"
	"time"
)

func farPair(t *testing.T, link Link) (near, far *Host) {
	r := newRig(t)
	network, err := r.Network()
	check(t, err)
	near, err = r.Host(network, 0)
	check(t, err)
	far, err = r.FarHost(near, link)
	check(t, err)
	return near, far
}

func dialFrom(t *testing.T, h *Host, network, addr string) (c net.Conn) {
	check(t, h.do(func() (err error) { c, err = net.Dial(network, addr); return err }))
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// A relay would answer the handshake itself.
func TestALongLinkDelaysEvenTheHandshake(t *testing.T) {
	const roundTrip = 100 * time.Millisecond
	near, far := farPair(t, Link{Rate: 100_000_000, RoundTrip: roundTrip})
	addr := listen(t, near, func(net.Conn) {})
	began := time.Now()
	dialFrom(t, far, "tcp4", addr)
	if took := time.Since(began); took < roundTrip {
		t.Errorf("connected in %v", took)
	}
}

func TestALongLinkHoldsEachFlowAndAllTogetherToTheirRates(t *testing.T) {
	const size, flowRate, rate = 1 << 20, 20_000_000, 40_000_000
	near, far := farPair(t, Link{Rate: rate, FlowRate: flowRate})
	addr := listen(t, near, func(c net.Conn) { _, _ = c.Write(make([]byte, size)) })
	for flows, limit := range map[int]float64{1: flowRate, 4: rate} {
		began := time.Now()
		var readers sync.WaitGroup
		for range flows {
			c := dialFrom(t, far, "tcp4", addr)
			readers.Go(func() {
				if n, err := io.Copy(io.Discard, c); n != size {
					t.Errorf("got %d bytes: %v", n, err)
				}
			})
		}
		readers.Wait()
		if got := float64(8*size*flows) / time.Since(began).Seconds(); got > limit {
			t.Errorf("%d flows carried %.0f bits a second", flows, got)
		}
	}
}

func TestALongLinkLosesItsShareOfPackets(t *testing.T) {
	const count = 2000
	near, far := farPair(t, Link{Rate: 1_000_000_000, Loss: 0.25})
	var in net.PacketConn
	check(t, near.do(func() (err error) { in, err = net.ListenPacket("udp4", near.IP()+":0"); return err }))
	defer in.Close()
	check(t, in.(*net.UDPConn).SetReadBuffer(4<<20))
	out := dialFrom(t, far, "udp4", in.LocalAddr().String())
	// Packets keep their order, so an end mark that gets through is behind all the others.
	for _, mark := range []struct{ value, count int }{{0, count}, {1, 50}} {
		for range mark.count {
			_, err := out.Write([]byte{byte(mark.value)})
			check(t, err)
		}
	}
	check(t, in.SetReadDeadline(time.Now().Add(time.Minute)))
	arrived := -1
	for b := []byte{0}; b[0] == 0; arrived++ {
		_, _, err := in.ReadFrom(b)
		check(t, err)
	}
	if arrived < count*65/100 || arrived > count*85/100 {
		t.Errorf("%d of %d packets arrived", arrived, count)
	}
}
