package pimp

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

// slowLink carries bodies at a rate, in bytes a second, and counts them.
type slowLink struct {
	next  http.RoundTripper
	rate  int
	moved atomic.Int64
	// breakAt, if not 0, is how much of each answer arrives.
	breakAt int64
}

type slowBody struct {
	io.Reader
	io.Closer
	ctx  context.Context
	link *slowLink
}

func (b slowBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p[:min(len(p), 4<<10)])
	b.link.moved.Add(int64(n))
	select {
	case <-time.After(time.Duration(n) * time.Second / time.Duration(b.link.rate)):
		return n, err
	case <-b.ctx.Done():
		return 0, b.ctx.Err()
	}
}

func (l *slowLink) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.Body = slowBody{r.Body, r.Body, r.Context(), l}
	resp, err := l.next.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	var body io.Reader = resp.Body
	if l.breakAt > 0 {
		broken, w := io.Pipe()
		w.CloseWithError(io.ErrUnexpectedEOF)
		body = io.MultiReader(io.LimitReader(body, l.breakAt), broken)
	}
	resp.Body = slowBody{body, resp.Body, r.Context(), l}
	return resp, nil
}

func TestASlowLinkCarriesEachByteOnce(t *testing.T) {
	payload := strings.Repeat("0123456789", 220_000)
	for _, bitsASecond := range []int{200e3, 1e6, 2e6} {
		inWorld(t, Config{}, func(w *world) {
			link := &slowLink{next: w, rate: bitsASecond / 8}
			w.client.Transport = link
			// A consumer beside the buffer must not take the sender for stalled.
			consumed := make(chan error, 1)
			go func() {
				r, err := w.buffer.Open(w.Context(), w.job.ID)
				if err == nil {
					_, err = io.Copy(io.Discard, r)
				}
				consumed <- err
			}()
			checkOnce := func(what string) {
				if moved := link.moved.Swap(0); moved > int64(len(payload))*14/10 {
					w.Errorf("at %d bit/s, %s %d bytes moved %d", bitsASecond, what, len(payload), moved)
				}
			}
			w.check(w.client.Send(w.Context(), w.job, saying(Metadata{}, payload, nil)))
			w.check(<-consumed)
			checkOnce("sending")
			if got, err := w.read(); err != nil || got != payload {
				w.Errorf("at %d bit/s, read %d bytes: %v", bitsASecond, len(got), err)
			}
			checkOnce("reading")
		})
	}
}

func TestAnAnswerThatAlwaysBreaksOffIsAStall(t *testing.T) {
	inWorld(t, Config{}, func(w *world) {
		w.check(w.client.Send(w.Context(), w.job, saying(Metadata{}, strings.Repeat("x", 100<<10), nil)))
		w.client.Transport = &slowLink{next: w, rate: 1e6, breakAt: 50 << 10}
		if _, err := w.read(); !errors.Is(err, ErrStalled) {
			w.Error(err)
		}
	})
}
