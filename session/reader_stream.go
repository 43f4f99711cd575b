package session

import (
	"context"
	"io"
	"sync"
)

// streamAhead is how far a stream's fetch runs ahead of its reader.
const streamAhead = 24 << 20

// stream puts pieces that arrive in any order into a ring, and reads them out in
// the right one.
type stream struct {
	s    *Session
	ring []byte
	end  int64

	mu      sync.Mutex
	changed *sync.Cond
	// The bytes [read, ready) are in the ring, and so are those of early, which
	// maps the start of a piece to its end.
	read, ready int64
	early       map[int64]int64
	err         error
}

// Stream returns a reader of the spans' bytes, one after another, which fetches
// ahead in bounded memory. It sets their Put and Admit. Closing it stops that
// fetch, and leaves the session running.
func (s *Session) Stream(spans []Span) io.ReadCloser {
	r := &stream{s: s, early: make(map[int64]int64)}
	r.changed = sync.NewCond(&r.mu)
	for i := range spans {
		shift := r.end - spans[i].Offset
		spans[i].Admit = func(end int64) error { return r.admit(end + shift) }
		spans[i].Put = func(p Piece) error {
			r.put(p.Offset+shift, p.Data)
			return nil
		}
		r.end += spans[i].Size
	}
	r.ring = make([]byte, min(r.end, streamAhead))
	unwatch := context.AfterFunc(s.ctx, func() { r.stop(context.Cause(s.ctx)) })
	go func() {
		defer unwatch()
		if err := s.FetchInOrder(spans); err != nil {
			r.stop(err)
		}
	}()
	return r
}

func (r *stream) stop(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.err = err
	}
	r.changed.Broadcast()
}

// admit waits until the ring has room for the bytes up to end.
func (r *stream) admit(end int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for end-r.read > int64(len(r.ring)) && r.err == nil {
		r.changed.Wait()
	}
	return r.err
}

func (r *stream) put(offset int64, data []byte) {
	n := copy(r.ring[offset%int64(len(r.ring)):], data)
	copy(r.ring, data[n:])
	r.s.Advance(int64(len(data)))

	r.mu.Lock()
	defer r.mu.Unlock()
	r.early[offset] = offset + int64(len(data))
	for end, ok := r.early[r.ready]; ok; end, ok = r.early[r.ready] {
		delete(r.early, r.ready)
		r.ready = end
		r.changed.Broadcast()
	}
}

func (r *stream) Read(p []byte) (int, error) {
	r.mu.Lock()
	for r.read == r.ready && r.read < r.end && r.err == nil {
		r.changed.Wait()
	}
	from := r.read
	n := min(r.ready-r.read, int64(len(p)))
	err := r.err
	r.mu.Unlock()
	switch {
	case from == r.end:
		return 0, io.EOF
	case n == 0:
		return 0, err
	}
	copied := copy(p[:n], r.ring[from%int64(len(r.ring)):])

	r.mu.Lock()
	defer r.mu.Unlock()
	r.read += int64(copied)
	r.changed.Broadcast()
	return copied, nil
}

func (r *stream) Close() error {
	r.stop(errAbandoned)
	return nil
}
