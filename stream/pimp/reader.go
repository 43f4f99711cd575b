package pimp

import (
	"cmp"
	"compress/gzip"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"slices"
	"time"
)

// Reader is a job's payload, decoded and decompressed. It ends with io.EOF only
// after the last chunk; otherwise with a JobError, ErrExpired, ErrStalled or the like.
type Reader struct {
	Metadata Metadata
	payload  io.Reader
}

func (r *Reader) Read(p []byte) (int, error) { return r.payload.Read(p) }

// source polls once. It may wait that long for a chunk.
type source func(ctx context.Context, from int, wait time.Duration) ([]chunk, error)

// assembler puts chunks in order and decodes them. It holds one poll's worth.
type assembler struct {
	ctx  context.Context
	cfg  Config
	job  string
	poll source
	meta Metadata

	next    int     // the first index that has not been queued
	queue   []chunk // contiguous, but for a failure at its end
	carry   string  // base64 short of a group
	buf     []byte
	decoded []byte
	size    int64
	err     error
}

func consume(ctx context.Context, cfg Config, job string, poll source) (*Reader, error) {
	a := &assembler{ctx: ctx, cfg: cfg, job: job, poll: poll}
	first, err := a.take()
	if err == nil {
		a.meta, err = parseMetadata(first.Value)
	}
	if err != nil {
		return nil, err
	}
	if first.Done {
		a.err = a.finish()
	}
	r := &Reader{a.meta, a}
	if a.meta.Compression == Gzip {
		r.payload, err = gzip.NewReader(a)
		if err == io.EOF { //nolint:errorlint // gzip returns it bare
			err = io.ErrUnexpectedEOF
		}
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// refill polls once, and queues the chunks that come next in order. Those after a gap
// are dropped, and asked for again.
func (a *assembler) refill(ctx context.Context, wait time.Duration) (bool, error) {
	chunks, err := a.poll(ctx, a.next, wait)
	slices.SortStableFunc(chunks, func(x, y chunk) int { return cmp.Compare(x.Index, y.Index) })
	for _, c := range chunks {
		if c.JobID != a.job {
			return false, fmt.Errorf("the buffer sent a chunk of the job %.40q", c.JobID)
		}
		if c.Index == a.next || c.Error != nil {
			a.queue = append(a.queue, c)
			a.next++
			if c.final() {
				break
			}
		}
	}
	return len(a.queue) > 0, err
}

func (a *assembler) take() (c chunk, err error) {
	if len(a.queue) == 0 {
		if err := retry(a.ctx, a.cfg, a.refill); err != nil {
			return c, err
		}
	}
	c = a.queue[0]
	a.queue = a.queue[1:]
	if c.Error != nil {
		return c, JobError(*c.Error)
	}
	return c, nil
}

// decode takes base64 that is padded at the end of any chunk, or cut anywhere.
func (a *assembler) decode(c chunk) (err error) {
	if a.meta.ContentEncoding == Identity {
		a.buf = append(a.buf[:0], c.Value...)
		return nil
	}
	text := a.carry + c.Value
	whole := len(text) / 4 * 4
	a.buf, err = base64.StdEncoding.AppendDecode(a.buf[:0], []byte(text[:whole]))
	a.carry = text[whole:]
	if err == nil && c.Done {
		a.buf, err = base64.RawStdEncoding.AppendDecode(a.buf, []byte(a.carry))
	}
	if err != nil {
		return fmt.Errorf("chunk %d: %w", c.Index, err)
	}
	return nil
}

func (a *assembler) finish() error {
	if want := a.meta.ContentLength; want != nil && *want != a.size {
		return fmt.Errorf("the job has %d bytes, and not the %d announced", a.size, *want)
	}
	return io.EOF
}

func (a *assembler) Read(p []byte) (int, error) {
	for len(a.decoded) == 0 {
		if a.err != nil {
			return 0, a.err
		}
		var c chunk
		c, a.err = a.take()
		if a.err == nil {
			a.err = a.decode(c)
		}
		if a.err == nil {
			a.decoded = a.buf
			a.size += int64(len(a.buf))
			if want := a.meta.ContentLength; c.Done || want != nil && a.size > *want {
				a.err = a.finish()
			}
		}
	}
	n := copy(p, a.decoded)
	a.decoded = a.decoded[n:]
	return n, nil
}
