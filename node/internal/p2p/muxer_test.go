package p2p

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/muxer/yamux"

	"github.com/tensorswap/tswap/internal/rig"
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

func TestWideWindowsAreUsedOnlyWithTheKnownVersions(t *testing.T) {
	for module, known := range knownModules {
		linked, _, err := rig.Module(t.Context(), module)
		if err != nil {
			t.Fatal(err)
		}
		if linked != known {
			t.Errorf("go.mod has %s %q; check muxer.go against it before changing knownModules from %s", module, linked, known)
		}
		muxer, why := chooseMuxer(func(m string) string { return map[string]string{module: "v9.9.9"}[m] })
		if muxer != network.Multiplexer(yamux.DefaultTransport) || !strings.Contains(why, module+" v9.9.9") {
			t.Errorf("with another %s: %T, %q", module, muxer, why)
		}
	}
	if muxer, why := chooseMuxer(func(m string) string { return knownModules[m] }); muxer != (wideYamux{}) || why != "" {
		t.Errorf("with the known versions: %T, %q", muxer, why)
	}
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

// plainConn stands in for TLS.
type plainConn struct {
	sec.SecureConn
	socket net.Conn
}

func (c plainConn) Read(b []byte) (int, error)         { return c.socket.Read(b) }
func (c plainConn) Write(b []byte) (int, error)        { return c.socket.Write(b) }
func (c plainConn) Close() error                       { return c.socket.Close() }
func (c plainConn) SetWriteDeadline(t time.Time) error { return c.socket.SetWriteDeadline(t) }

// gatedConn counts writes, and holds each until open is closed.
type gatedConn struct {
	net.Conn
	open   chan struct{}
	writes atomic.Int64
}

func (c *gatedConn) Write(b []byte) (int, error) {
	<-c.open
	c.writes.Add(1)
	return c.Conn.Write(b)
}

// A frame that waited for one that never came would hold the reader up until the next
// keep-alive. Stock yamux's narrow window stops the writer in mid-write.
func TestQueuedFramesShareAWriteAndNoneIsLeftWaiting(t *testing.T) {
	for name, other := range map[string]network.Multiplexer{"wide": wideYamux{}, "stock": yamux.DefaultTransport} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				const pieces, piece = 40, 100 << 10
				a, b := net.Pipe()
				gated := &gatedConn{Conn: a, open: make(chan struct{})}
				socket := &corkable{Conn: gated}
				ours, errOurs := wideYamux{}.NewConn(&batchedConn{SecureConn: plainConn{socket: socket}, socket: socket}, true, nil)
				theirs, errTheirs := other.NewConn(b, false, nil)
				if errOurs != nil || errTheirs != nil {
					t.Fatal(errOurs, errTheirs)
				}
				defer func() { _, _ = ours.Close(), theirs.Close() }()

				in, err := theirs.OpenStream(t.Context())
				if err != nil {
					t.Fatal(err)
				}
				out, err := ours.AcceptStream()
				if err != nil {
					t.Fatal(err)
				}
				sent := make([]byte, pieces*piece)
				_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
				go func() {
					for p := range slices.Chunk(sent, piece) {
						_, _ = out.Write(p) // a failure shows as missing bytes
					}
				}()
				synctest.Wait()
				close(gated.open)
				got, began := make([]byte, len(sent)), time.Now()
				if _, err := io.ReadFull(in, got); err != nil || !bytes.Equal(got, sent) || time.Since(began) > 0 {
					t.Fatalf("after %v, other bytes or %v", time.Since(began), err)
				}
				if n := gated.writes.Load(); name == "wide" && n > pieces/4 {
					t.Errorf("%d writes for %d queued frames", n, pieces)
				}
			})
		})
	}
}
