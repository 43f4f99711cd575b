package rig

import (
	"context"
	"net"
	"sync"
	"time"
)

const (
	// A delay line holds up to lineChunks reads of chunkSize: enough for
	// 1 Gbit/s over a second even if each read gives only a few packets.
	lineChunks = 1 << 14
	chunkSize  = 64 << 10
)

// Delay relays TCP connections from a new port on the host near, through the
// host far, to target, and adds roundTrip/2 in each direction. It returns the
// port's address. With the hosts on different Networks there is no way round it.
//
// The relay acknowledges segments itself, so it exercises the windows of the
// protocols above TCP and not the kernel's own.
func (r *Rig) Delay(near, far *Host, target string, roundTrip time.Duration) (string, error) {
	ctx, cancel := context.WithCancel(r.ctx)
	var relays sync.WaitGroup
	var listener net.Listener
	err := near.do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(ctx, "tcp4", net.JoinHostPort(near.IP(), "0"))
		return err
	})
	if err != nil {
		cancel()
		return "", err
	}
	r.onClose(func() error {
		cancel()
		defer relays.Wait()
		return listener.Close()
	})
	relays.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			relays.Go(func() { relay(ctx, client, far, target, roundTrip/2) })
		}
	})
	return listener.Addr().String(), nil
}

func relay(ctx context.Context, client net.Conn, far *Host, target string, delay time.Duration) {
	defer client.Close()
	var server net.Conn
	err := far.do(func() (err error) {
		server, err = new(net.Dialer).DialContext(ctx, "tcp4", target)
		return err
	})
	if err != nil {
		return // The client sees its connection close.
	}
	defer server.Close()
	defer context.AfterFunc(ctx, func() { _, _ = client.Close(), server.Close() })()
	var lines sync.WaitGroup
	lines.Go(func() { delayLine(server, client, delay) })
	lines.Go(func() { delayLine(client, server, delay) })
	lines.Wait()
}

var chunks = sync.Pool{New: func() any { return new([chunkSize]byte) }}

// delayLine copies src to dst, each byte after delay, and passes on the end of
// the stream. If dst fails it closes src.
func delayLine(dst, src net.Conn, delay time.Duration) {
	type chunk struct {
		buf *[chunkSize]byte
		n   int
		due time.Time
	}
	line := make(chan chunk, lineChunks)
	go func() {
		defer close(line)
		for {
			buf := chunks.Get().(*[chunkSize]byte)
			n, err := src.Read(buf[:])
			line <- chunk{buf, n, time.Now().Add(delay)}
			if err != nil {
				return
			}
		}
	}()
	for c := range line {
		time.Sleep(time.Until(c.due))
		if _, err := dst.Write(c.buf[:c.n]); err != nil {
			_ = src.Close()
		}
		chunks.Put(c.buf)
	}
	_ = dst.(*net.TCPConn).CloseWrite()
}
