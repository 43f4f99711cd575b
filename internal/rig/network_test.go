//go:build interop

package rig

import (
	"io"
	"net"
	"testing"
	"time"
)

// listen serves connections on the host until the test ends.
func listen(t *testing.T, h *Host, serve func(net.Conn)) string {
	t.Helper()
	var l net.Listener
	check(t, h.do(func() (err error) { l, err = net.Listen("tcp4", h.IP()+":0"); return err }))
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer c.Close()
				serve(c)
			}()
		}
	}()
	return l.Addr().String()
}

func TestALinkIsLimitedAndCounted(t *testing.T) {
	const size, rate = 8 << 20, 100_000_000
	r := newRig(t)
	network, err := r.Network()
	check(t, err)
	sender, err := r.Host(network, rate)
	check(t, err)
	receiver, err := r.Host(network, 0)
	check(t, err)
	addr := listen(t, sender, func(c net.Conn) { _, _ = c.Write(make([]byte, size)) })

	var c net.Conn
	began := time.Now()
	check(t, receiver.do(func() (err error) { c, err = net.Dial("tcp4", addr); return err }))
	defer c.Close()
	if n, err := io.Copy(io.Discard, c); n != size {
		t.Fatalf("got %d bytes: %v", n, err)
	}
	if took := time.Since(began); took.Seconds() < 8.0*size/rate {
		t.Errorf("%v is faster than the limit allows", took)
	}
	sent, err := sender.Traffic()
	check(t, err)
	received, err := receiver.Traffic()
	check(t, err)
	for _, count := range []int64{sent.Sent, received.Received} {
		if count < size || count > size*11/10 {
			t.Errorf("%d bytes were counted as %+v and %+v", size, sent, received)
		}
	}
	t.Logf("overhead: %.2f%%", 100*(float64(received.Received)/size-1))
}
