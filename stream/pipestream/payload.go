package pipestream

import (
	"bytes"
	"crypto/sha256"
	"encoding"
	"errors"
	"hash"
	"io"

	"github.com/quic-go/quic-go"
)

// payload reads what follows a header, and ends in io.EOF only if that is whole.
type payload struct {
	stream   io.Reader
	length   int64
	chunk    bool
	checksum []byte
	progress func()

	hash hash.Hash
	read int64
	err  error
}

func newPayload(stream io.Reader, h *Header, progress func()) *payload {
	return &payload{stream: stream, length: h.Length, chunk: h.Chunk != nil, checksum: h.Checksum, progress: progress, hash: sha256.New()}
}

func (p *payload) Read(b []byte) (n int, err error) {
	if p.err != nil {
		return 0, p.err
	}
	n, p.err = p.stream.Read(b)
	p.hash.Write(b[:n])
	p.progress()
	p.read += int64(n)
	if p.read > p.length {
		n = 0
		p.err = errorf(EntityInvalid, "the payload is longer than the %d bytes that its header gives", p.length)
	} else if reset, ok := errors.AsType[*quic.StreamError](p.err); ok {
		p.err = errorf(Code(reset.ErrorCode), "the entity's stream was reset")
	} else if errors.Is(p.err, io.EOF) {
		if err := p.checkLength(); err != nil {
			p.err = err
		} else if !bytes.Equal(p.hash.Sum(nil), p.checksum) {
			p.err = errorf(IntegrityError, "the payload does not match its checksum")
		}
	}
	return n, p.err
}

// checkLength lets a chunk be shorter than its header says: by the draft's Appendix
// A that is the length before chunking, and by its §6.7.1 the chunk's own.
func (p *payload) checkLength() error {
	if p.read > p.length || p.read < p.length && !p.chunk {
		return errorf(EntityInvalid, "the payload has %d bytes, and its header gives %d", p.read, p.length)
	}
	return nil
}

// failure returns what went wrong with the payload so far.
func (p *payload) failure() error {
	if errors.Is(p.err, io.EOF) {
		return nil
	}
	return p.err
}

func (p *payload) drain() error {
	_, err := io.Copy(io.Discard, p)
	return err
}

// pausedAt is a Pause with what is needed to verify the rest of its payload.
type pausedAt struct {
	*Pause
	offset int64
	hash   []byte
}

func (p *payload) pause(pause *Pause) error {
	state, err := p.hash.(encoding.BinaryMarshaler).MarshalBinary()
	if err != nil {
		return err
	}
	return &pausedAt{pause, p.read, state}
}

// skip goes on from where an earlier stream stopped.
func (p *payload) skip(from *record) error {
	p.read = from.Offset
	return p.hash.(encoding.BinaryUnmarshaler).UnmarshalBinary(from.Hash)
}
