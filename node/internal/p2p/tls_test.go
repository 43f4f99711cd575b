package p2p

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"testing"
)

type countedConn struct {
	net.Conn
	r     *bytes.Reader
	reads int
}

// Read gives the last bytes and the end together.
func (c *countedConn) Read(b []byte) (int, error) {
	c.reads++
	n, err := c.r.Read(b)
	if c.r.Len() == 0 {
		err = io.EOF
	}
	return n, err
}

func TestReadingAheadKeepsEveryByteAndSavesCalls(t *testing.T) {
	data := make([]byte, 4<<20+5)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	socket := &countedConn{r: bytes.NewReader(data)}
	conn := &readAhead{Conn: socket}
	var got bytes.Buffer
	_, err := io.CopyBuffer(struct{ io.Writer }{&got}, conn, make([]byte, recordSize+recordOverhead))
	if err != nil || !bytes.Equal(got.Bytes(), data) {
		t.Fatalf("read %d of %d bytes: %v", got.Len(), len(data), err)
	}
	if most := len(data)/readAheadSize + 2; socket.reads > most || conn.buf != nil {
		t.Errorf("%d reads, where %d would do; a buffer of %d bytes is still held", socket.reads, most, len(conn.buf))
	}
}
