package ocapn

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
)

// Capdata has no bytes, so Endo streams them as base64 strings under a method of
// their own, and takes at most 75,000 at a time.
const (
	bytesMethod = "streamBase64"
	chunkSize   = 64 << 10
)

func decodeChunk(buf []byte, value any) ([]byte, error) {
	text, ok := value.(string)
	if !ok {
		return nil, errors.New("a value of a stream of bytes is not a string")
	}
	chunk, err := base64.StdEncoding.AppendDecode(buf[:0], []byte(text))
	if err != nil {
		return nil, fmt.Errorf("a value of a stream of bytes: %w", err)
	}
	return chunk, nil
}

func bytesObject(name string, open func(context.Context) (Iterator, error)) *Object {
	o := NewStream(Responder{}, nil, nil)
	o.Name = name
	o.Streams = map[string]Responder{bytesMethod: {Open: open}}
	return o
}

// NewSource returns an object from which the peer reads bytes. Each stream calls open.
func NewSource(open func(context.Context) (io.ReadCloser, error)) *Object {
	return bytesObject("BytesReader", func(ctx context.Context) (Iterator, error) {
		r, err := open(ctx)
		return &source{r: r, buf: make([]byte, chunkSize)}, err
	})
}

type source struct {
	r   io.ReadCloser
	buf []byte
	err error
}

func (s *source) Next(context.Context, any) (any, bool, error) {
	for s.err == nil {
		var n int
		n, s.err = s.r.Read(s.buf)
		if n > 0 {
			return s.buf[:n], false, nil
		}
	}
	if s.err == io.EOF { //nolint:errorlint // an error that wraps it is no proper end
		return Undefined{}, true, nil
	}
	return nil, true, s.err
}

func (s *source) Close(any, error) error { return s.r.Close() }

// NewSink returns an object to which the peer writes bytes. Each stream calls consume,
// whose reader gives io.EOF only if the peer has closed the stream properly, and can be
// closed to interrupt a Read. The stream ends after consume, and with its error.
func NewSink(consume func(context.Context, io.ReadCloser) error) *Object {
	return bytesObject("BytesWriter", func(ctx context.Context) (Iterator, error) {
		r, w := io.Pipe()
		s := &sink{pipe: w, result: make(chan error, 1)}
		go func() {
			s.result <- consume(ctx, r)
			_ = r.Close()
		}()
		return s, nil
	})
}

type sink struct {
	pipe   *io.PipeWriter
	buf    []byte
	result chan error
}

func (s *sink) Next(_ context.Context, value any) (_ any, done bool, err error) {
	if s.buf, err = decodeChunk(s.buf, value); err != nil {
		return nil, true, err
	}
	_, refused := s.pipe.Write(s.buf)
	return Undefined{}, refused != nil, nil // Close has the reason
}

func (s *sink) Close(_ any, cause error) error {
	s.pipe.CloseWithError(cause)
	return <-s.result
}

// ReadBytes reads the bytes that ref offers, and keeps buffer chunks asked for. It
// gives io.EOF only at the stream's proper end. Close ends the stream early; to
// interrupt a Read, end ctx.
func ReadBytes(ctx context.Context, ref *Ref, buffer int) io.ReadCloser {
	r := &bytesReader{ctx: ctx, stream: NewReader(ref, buffer)}
	r.stream.method = bytesMethod
	return r
}

type bytesReader struct {
	ctx       context.Context
	stream    *Stream
	buf, left []byte
	err       error
}

func (r *bytesReader) Read(p []byte) (int, error) {
	for len(r.left) == 0 {
		if r.err != nil {
			return 0, r.err
		}
		value, done, err := r.stream.Next(r.ctx, Undefined{})
		switch {
		case err != nil:
			r.err = err
		case done:
			r.err = io.EOF
		default:
			r.buf, r.err = decodeChunk(r.buf, value)
			r.left = r.buf
		}
	}
	n := copy(p, r.left)
	r.left = r.left[n:]
	return n, nil
}

func (r *bytesReader) Close() error {
	r.left = nil
	r.err = io.ErrClosedPipe
	_, err := r.stream.Close(r.ctx, Undefined{})
	return err
}

// WriteBytes writes all of r to ref, up to buffer chunks ahead, and waits for the
// responder's final answer. If r fails, so does the stream. If the responder ends it
// early without an error, the error is io.ErrShortWrite.
func WriteBytes(ctx context.Context, ref *Ref, buffer int, r io.Reader) error {
	s := NewWriter(ref, buffer)
	from := source{r: io.NopCloser(r), buf: make([]byte, chunkSize)}
	s.method = bytesMethod
	for {
		chunk, last, err := from.Next(ctx, nil)
		if err != nil {
			_, _ = s.Throw(ctx, err)
			return err
		}
		if last && s.synchronize != nil {
			_, err = s.Close(ctx, Undefined{})
			return err
		} else if last {
			chunk = "" // or the responder would never start
		}
		if _, done, err := s.Next(ctx, chunk); err != nil {
			return err
		} else if done {
			return io.ErrShortWrite
		}
	}
}
