package format

import (
	"errors"
	"fmt"
	"io"
	"sync/atomic"
)

// source is the file being parsed. It remembers the reader's first failure, and Parse
// reports that in place of any parser's error. A slow network must never look like a bad
// file, let alone change a CID.
type source struct {
	r       io.ReaderAt
	size    int64
	head    []byte // the file's first bytes
	failure atomic.Pointer[error]
}

var errReader = errors.New("the reader failed")

// ReadAt fills p, which must lie inside the file. It is safe for concurrent use.
func (s *source) ReadAt(p []byte, offset int64) (int, error) {
	if s.failure.Load() != nil {
		return 0, errReader
	}
	have := 0
	if offset < int64(len(s.head)) {
		have = copy(p, s.head[offset:])
	}
	if have == len(p) {
		return have, nil
	}
	if n, err := s.r.ReadAt(p[have:], offset+int64(have)); have+n < len(p) {
		if err == nil {
			err = io.ErrUnexpectedEOF
		}
		err = fmt.Errorf("reading %d bytes at offset %d: %w", len(p), offset, err)
		s.failure.CompareAndSwap(nil, &err)
		return have + n, errReader
	}
	return len(p), nil
}

// read returns n bytes of metadata. The caller has checked n against a limit.
func (s *source) read(offset, n int64) ([]byte, error) {
	if offset < 0 || n < 0 || n > s.size-offset {
		return nil, truncated("a header", uint64(offset)+uint64(n), s.size)
	}
	b := make([]byte, n)
	_, err := s.ReadAt(b, offset)
	return b, err
}

// maxReadAhead bounds a cursor's memory.
const maxReadAhead = 1 << 20

// cursor reads metadata of unknown length in few calls, without reading tensor data: it
// reads ahead only as far as its caller knows that there is metadata. After its first
// error it returns zeros.
type cursor struct {
	src *source
	at  int64
	buf []byte // the bytes from at on
	err error
}

// take returns the next n bytes. If it must read, it reads up to ahead more.
func (c *cursor) take(n, ahead int64) []byte {
	if have := int64(len(c.buf)); c.err == nil && n > have {
		ahead = max(min(ahead, maxReadAhead, c.src.size-c.at-n), 0)
		var more []byte
		more, c.err = c.src.read(c.at+have, n-have+ahead)
		c.buf = append(c.buf, more...)
	}
	if c.err != nil {
		return make([]byte, n)
	}
	b := c.buf[:n:n]
	c.buf = c.buf[n:]
	c.at += n
	return b
}

// skip passes n bytes without reading them.
func (c *cursor) skip(n int64) {
	if n > c.src.size-c.at {
		c.fail(truncated("a header", uint64(c.at)+uint64(n), c.src.size))
		return
	}
	c.buf = c.buf[min(n, int64(len(c.buf))):]
	c.at += n
}

func (c *cursor) fail(err error) {
	if c.err == nil {
		c.err = err
	}
}

// peek returns the next byte without passing it.
func (c *cursor) peek() byte {
	ahead := *c
	return ahead.take(1, 0)[0]
}
