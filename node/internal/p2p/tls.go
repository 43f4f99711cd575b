package p2p

import (
	"context"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	tls "github.com/libp2p/go-libp2p/p2p/security/tls"

	"github.com/tensorswap/tswap/internal/wire"
)

const (
	recordSize     = 16 << 10
	recordOverhead = 32
	readAheadSize  = 256 << 10
	// gatherSize is how much of a run of writes may wait for the rest. Each piece that
	// reaches the socket can wake the peer, so a block is best sent in one.
	gatherSize = 1 << 20
)

// batchedTLS is libp2p's TLS, except that the records of one write reach the
// socket together, and many are read from it at once. Go makes a system call for each
// 16 KiB record, and on a fast link those calls cost more than the encryption.
// docs/results.md has what this gains.
type batchedTLS struct{ *tls.Transport }

func newBatchedTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (*batchedTLS, error) {
	t, err := tls.New(id, key, muxers)
	return &batchedTLS{t}, err
}

func (t *batchedTLS) SecureInbound(ctx context.Context, c net.Conn, p peer.ID) (sec.SecureConn, error) {
	return batched(ctx, c, p, t.Transport.SecureInbound)
}

func (t *batchedTLS) SecureOutbound(ctx context.Context, c net.Conn, p peer.ID) (sec.SecureConn, error) {
	return batched(ctx, c, p, t.Transport.SecureOutbound)
}

func batched(ctx context.Context, c net.Conn, p peer.ID, secure func(context.Context, net.Conn, peer.ID) (sec.SecureConn, error)) (sec.SecureConn, error) {
	socket := &corkable{Conn: &readAhead{Conn: c}}
	conn, err := secure(ctx, socket, p)
	if err != nil {
		return nil, err
	}
	return &batchedConn{SecureConn: conn, socket: socket}, nil
}

type batchedConn struct {
	sec.SecureConn
	socket  *corkable
	writing sync.Mutex
}

func (c *batchedConn) Write(b []byte) (int, error) { return c.writeRun(b, false) }

// writeRun is Write. With more, the caller promises another write at once, and b may
// wait for that.
func (c *batchedConn) writeRun(b []byte, more bool) (int, error) {
	c.writing.Lock()
	defer c.writing.Unlock()
	switch {
	case more:
		c.socket.cork(2 * gatherSize)
	case len(b) > recordSize:
		c.socket.cork(len(b) + (len(b)/recordSize+1)*recordOverhead)
	}
	n, err := c.SecureConn.Write(b)
	if more && err == nil && c.socket.held() < gatherSize {
		return n, nil
	}
	if flushErr := c.socket.flush(); flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// corkable is a socket whose writes can be gathered.
type corkable struct {
	net.Conn
	mu       sync.Mutex
	gathered []byte // not nil while corked
}

// cork starts to gather, with room for size bytes, unless it has already.
func (c *corkable) cork(size int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		c.gathered = wire.Alloc(size)[:0]
	}
}

func (c *corkable) held() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.gathered)
}

func (c *corkable) Write(b []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		return c.Conn.Write(b)
	}
	c.gathered = append(c.gathered, b...)
	return len(b), nil
}

func (c *corkable) flush() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.gathered == nil {
		return nil
	}
	_, err := c.Conn.Write(c.gathered)
	wire.Free(c.gathered)
	c.gathered = nil
	return err
}

// readAhead is a socket that is read in long pieces while data streams in. A quiet one
// holds no buffer. It has one reader at a time.
type readAhead struct {
	net.Conn
	streaming   bool // the last read brought a whole record or more
	buf, unread []byte
	err         error // that came with unread
}

func (c *readAhead) Read(b []byte) (n int, err error) {
	if c.buf == nil {
		if !c.streaming {
			n, err = c.Conn.Read(b)
			c.streaming = n >= recordSize
			return n, err
		}
		c.buf = wire.Alloc(readAheadSize)
		n, c.err = c.Conn.Read(c.buf)
		c.unread, c.streaming = c.buf[:n], n >= recordSize
	}
	n = copy(b, c.unread)
	c.unread = c.unread[n:]
	if len(c.unread) == 0 {
		wire.Free(c.buf)
		c.buf, c.unread, err = nil, nil, c.err
	}
	return n, err
}
