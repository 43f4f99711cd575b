package p2p

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"
)

// pair joins our muxer to libp2p's own, over a connection that buffers nothing.
func pair(t *testing.T) (ours, theirs network.MuxedConn) {
	a, b := net.Pipe()
	ours, err := wideYamux{}.NewConn(a, true, nil)
	if err != nil {
		t.Fatal(err)
	}
	if theirs, err = yamux.DefaultTransport.NewConn(b, false, nil); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = ours.Close(), theirs.Close() })
	return ours, theirs
}

func TestUnreadBytesAreBoundedAndNoStreamIsLeftStuck(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size = 3 * maxUnread
		ours, theirs := pair(t)
		var written atomic.Int64
		send := func() network.MuxedStream {
			out, err := theirs.OpenStream(t.Context())
			if err != nil {
				t.Fatal(err)
			}
			go func() {
				defer out.Close()
				for block := make([]byte, 1<<20); ; {
					if _, err := out.Write(block); err != nil || written.Add(1<<20)%size == 0 {
						return
					}
				}
			}()
			in, err := ours.AcceptStream()
			if err != nil {
				t.Fatal(err)
			}
			synctest.Wait()
			return in
		}

		// The sender's own queue holds 4 MiB. Stock yamux would stop it at 256 KiB.
		first := send()
		if n := written.Load(); n < maxUnread || n > maxUnread+5<<20 {
			t.Errorf("%d bytes were taken with nobody reading", n)
		}
		if n, err := io.Copy(io.Discard, first); n != size || err != nil {
			t.Errorf("read %d bytes: %v", n, err)
		}
		_ = first.Close()

		// A stream that is given up frees the connection for others.
		_ = send().Reset()
		synctest.Wait()
		if unread := ours.(*wideConn).socket.unread; unread != 0 {
			t.Errorf("%d bytes still count", unread)
		}
	})
}
