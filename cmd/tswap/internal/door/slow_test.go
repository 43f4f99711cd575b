package door

import (
	"crypto/rand"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// slowRate is in bytes a second, each way.
const slowRate = 250_000

// carry passes packets from read to write at slowRate, with room for so many in between.
func carry(read, write func([]byte) (int, error), room int) {
	queue := make(chan []byte, room)
	go func() {
		defer close(queue)
		for {
			packet := make([]byte, 2048)
			n, err := read(packet)
			if err != nil {
				return
			}
			queue <- packet[:n]
		}
	}()
	var due time.Time
	for packet := range queue {
		if time.Since(due) > 50*time.Millisecond {
			due = time.Now()
		}
		due = due.Add(time.Duration(len(packet)) * time.Second / slowRate)
		time.Sleep(time.Until(due))
		_, _ = write(packet)
	}
}

// slowLink returns an address that leads to the door at slowRate.
func (c *fixture) slowLink(door string) string {
	if c.protocol.udp {
		near, err := net.ListenPacket("udp", "127.0.0.1:0")
		c.Check(err)
		far, err := net.Dial("udp", door)
		c.Check(err)
		c.Cleanup(func() { _, _ = near.Close(), far.Close() })
		var client atomic.Value
		go carry(func(p []byte) (int, error) {
			n, from, err := near.ReadFrom(p)
			if err == nil {
				client.Store(from)
			}
			return n, err
		}, far.Write, 1)
		go carry(far.Read, func(p []byte) (int, error) { return near.WriteTo(p, client.Load().(net.Addr)) }, 1)
		return near.LocalAddr().String()
	}
	l, err := net.Listen("tcp", "127.0.0.1:0")
	c.Check(err)
	c.Cleanup(func() { _ = l.Close() })
	go func() {
		for {
			near, err := l.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", door)
			if err != nil {
				_ = near.Close()
				continue
			}
			// Like many a router, it takes in far more than it can pass on soon.
			for _, way := range [][2]io.ReadWriteCloser{{near, far}, {far, near}} {
				go func() {
					carry(way[0].Read, way[1].Write, 1024)
					_ = way[1].Close()
				}()
			}
		}
	}()
	return l.Addr().String()
}

// The file takes longer than the timeout to cross, and so does one message, page or window.
func TestASlowLinkIsNotTakenForADeadOne(t *testing.T) {
	t.Parallel()
	const timeout = 3 * time.Second
	path := filepath.Join(t.TempDir(), "file")
	content := make([]byte, 1<<20)
	_, _ = rand.Read(content)
	if err := os.WriteFile(path, content, 0o644); err != nil {
		t.Fatal(err)
	}
	var transfers sync.WaitGroup
	defer transfers.Wait()
	for _, p := range protocols() {
		c := newFixture(t, p, 0)
		to, from := c.Remote(c.WriteToken), c.Remote(c.ReadToken)
		to.Address, from.Address = c.slowLink(to.Address), c.slowLink(from.Address)
		transfers.Go(func() {
			o := transfer.PushOptions{Profile: model.TensorV1, Timeout: timeout, Progress: func(node.Progress) {}}
			if _, err := p.push(t.Context(), to, path, o); err != nil {
				t.Errorf("a push through %s: %v", p.name, err)
			}
		})
		if p.pull == nil {
			continue
		}
		ref, o := c.Share(path, model.TensorV1), transfer.PullOptions{Output: filepath.Join(t.TempDir(), "out"), Timeout: timeout}
		transfers.Go(func() {
			if _, err := transfer.Pull(t.Context(), p.pull, from, ref, o); err != nil {
				t.Errorf("a pull through %s: %v", p.name, err)
			}
		})
	}
}
