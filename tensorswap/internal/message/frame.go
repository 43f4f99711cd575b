package message

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
)

const (
	prefixSize   = 4
	envelopeSize = 1 + 1 + 4 + lengthSize // version, type and the payload's two lengths
	headerSize   = prefixSize + envelopeSize

	// maxBlockHead bounds what precedes the data of a Block or EncodedBlock.
	maxBlockHead = 2*(lengthSize+MaxCIDSize) + 1 + 1 + 4 + lengthSize

	bufferSize = 32 << 10
)

// A blockMessage is a message whose last field is a block's data. Its encode and decode
// methods stop before that field, which framing handles without a copy.
type blockMessage interface{ data() *[]byte }

// Append appends m to dst as one whole frame.
func Append(dst []byte, m Message) []byte {
	dst = AppendHead(dst, m)
	if c, ok := m.(blockMessage); ok {
		dst = append(dst, *c.data()...)
	}
	return dst
}

// AppendHead is Append, except that it leaves out the Data of a Block or
// EncodedBlock, which the caller must write next.
func AppendHead(dst []byte, m Message) []byte {
	start := len(dst)
	e := m.encode(append(dst, make([]byte, headerSize)...))
	omitted := 0
	if c, ok := m.(blockMessage); ok {
		omitted = len(*c.data())
		e = e.length(omitted)
	}
	header := e[start:]
	size := len(header) - headerSize + omitted
	binary.BigEndian.PutUint32(header, uint32(envelopeSize+size))
	header[4], header[5] = Version, byte(m.Type())
	binary.LittleEndian.PutUint32(header[6:], uint32(size))
	binary.LittleEndian.PutUint64(header[10:], uint64(size))
	return e
}

// A Reader decodes the frames of one stream. It is not safe for concurrent use.
type Reader struct {
	src   source
	buf   *bufio.Reader
	alloc func(n int) []byte
}

// A source bounds read-ahead. What is read ahead of a large block has to be
// copied into it, so after one the next is assumed to be large too.
type source struct {
	io.Reader
	ahead int
}

func (s *source) Read(p []byte) (int, error) { return s.Reader.Read(p[:min(len(p), s.ahead)]) }

// NewReader returns a Reader of r. The Data of each Block and EncodedBlock is
// read into alloc(n), which must have room for n bytes; n is at most
// MaxBlockSize and may be 0. If that read fails the buffer is dropped. A nil
// alloc makes a new slice each time.
func NewReader(r io.Reader, alloc func(n int) []byte) *Reader {
	if alloc == nil {
		alloc = func(n int) []byte { return make([]byte, n) }
	}
	reader := &Reader{src: source{r, bufferSize}, alloc: alloc}
	reader.buf = bufio.NewReaderSize(&reader.src, bufferSize)
	return reader
}

// Next returns the next message of a known type, which the caller owns.
//
// The error is io.EOF if the stream ended between frames, io.ErrUnexpectedEOF
// if it ended inside one, wraps ErrVersion or ErrInvalid if the peer is at
// fault, and is otherwise the stream's own. After any error the Reader is spent.
func (r *Reader) Next() (Message, error) {
	for {
		if _, err := r.buf.Peek(1); err != nil {
			return nil, err
		}
		m, err := r.frame()
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return nil, err
		}
		if m != nil {
			return m, nil
		}
	}
}

// frame reads one frame, and returns nil if its type is unknown.
func (r *Reader) frame() (Message, error) {
	t, size, err := r.header()
	if err != nil {
		return nil, err
	}
	m := empty(t)
	if c, ok := m.(blockMessage); ok {
		return m, r.block(m, c.data(), size)
	}
	r.src.ahead = bufferSize
	if m == nil {
		_, err := r.buf.Discard(size)
		return nil, err
	}
	payload, err := r.payload(size)
	if err != nil {
		return nil, err
	}
	d := decoder{rest: payload}
	m.decode(&d)
	if len(d.rest) > 0 {
		return nil, invalid("%d bytes follow a message of type %d", len(d.rest), t)
	}
	return m, d.err
}

// header reads a frame's prefix and envelope, and returns the payload's size.
func (r *Reader) header() (Type, int, error) {
	h, err := r.buf.Peek(prefixSize + 1)
	if err != nil {
		return 0, 0, err
	}
	// The version comes first: another one may have other sizes.
	frame := binary.BigEndian.Uint32(h)
	version := h[prefixSize]
	switch {
	case frame > 0 && version != Version:
		return 0, 0, fmt.Errorf("%w: the peer sent %d, and this node speaks %d", ErrVersion, version, Version)
	case frame > MaxFrameSize:
		return 0, 0, tooLong("frame", uint64(frame), MaxFrameSize)
	case frame < envelopeSize:
		return 0, 0, invalid("a frame of %d bytes cannot hold an envelope", frame)
	}
	if h, err = r.take(headerSize); err != nil {
		return 0, 0, err
	}
	size := frame - envelopeSize
	field := binary.LittleEndian.Uint32(h[6:])
	vector := binary.LittleEndian.Uint64(h[10:])
	if field != size || vector != uint64(size) {
		return 0, 0, invalid("the payload's lengths disagree: %d, %d and %d", size, field, vector)
	}
	return Type(h[5]), int(size), nil
}

// take consumes n <= bufferSize bytes, which stay valid until the next read.
func (r *Reader) take(n int) ([]byte, error) {
	b, err := r.buf.Peek(n)
	if err == nil {
		_, err = r.buf.Discard(n)
	}
	return b, err
}

// payload consumes n bytes. Memory grows only as they arrive, so that a peer
// cannot tie up megabytes with a header alone.
func (r *Reader) payload(n int) ([]byte, error) {
	if n <= bufferSize {
		return r.take(n)
	}
	var b bytes.Buffer
	_, err := io.CopyN(&b, r.buf, int64(n))
	return b.Bytes(), err
}

// block reads the size bytes of a blockMessage's payload.
func (r *Reader) block(m Message, data *[]byte, size int) error {
	head, err := r.buf.Peek(min(size, maxBlockHead))
	if err != nil {
		return err
	}
	d := decoder{rest: head}
	m.decode(&d)
	n := d.u64()
	used := len(head) - len(d.rest)
	switch {
	case d.err != nil:
		return d.err
	case n > MaxBlockSize:
		return tooLong("block", n, MaxBlockSize)
	case int(n) != size-used:
		return invalid("a block of %d bytes stands in a space of %d", n, size-used)
	}
	if _, err := r.buf.Discard(used); err != nil {
		return err
	}
	*data = r.alloc(int(n))[:n]
	if n < bufferSize {
		r.src.ahead = bufferSize
		_, err = io.ReadFull(r.buf, *data)
		return err
	}
	r.src.ahead = headerSize + maxBlockHead
	buffered, err := io.ReadFull(r.buf, (*data)[:r.buf.Buffered()])
	if err == nil {
		_, err = io.ReadFull(r.src.Reader, (*data)[buffered:])
	}
	return err
}
