// Package control is the control API: its routes, their handlers and their client.
//
// Every command reaches its node through this API, whether or not a daemon runs, so
// each has one code path. Most routes are an Op, which holds both ends of the call.
// Every route needs the repo's token and a loopback Host. docs/reference/api.md describes them.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
)

const (
	prefix = "/api/v1/"
	// maxRequest bounds a request's body. It is room for a rule for each of 50,000 tensors.
	maxRequest = 16 << 20
	// writeTimeout ends a call whose client has stopped reading.
	writeTimeout = 30 * time.Second
)

// Op is a route that takes In as JSON and answers with lines of JSON: any number
// of Notes, such as progress, and then an Out or an error.
type Op[In, Note, Out any] struct {
	name string
	run  func(ctx context.Context, s *Server, in In, note func(Note)) (Out, error)
}

// None stands for no request, no notes or no result.
type None struct{}

// line is one line of an answer. It has one field set.
type line[Note, Out any] struct {
	Note   *Note  `json:"note,omitempty"`
	Result *Out   `json:"result,omitempty"`
	Error  *Error `json:"error,omitempty"`
}

// decode reads a request's JSON. An empty body gives the zero value.
func decode[In any](w http.ResponseWriter, r *http.Request) (in In, err error) {
	body := http.MaxBytesReader(w, r.Body, maxRequest)
	d := json.NewDecoder(body)
	d.DisallowUnknownFields()
	if err := d.Decode(&in); err != nil && !errors.Is(err, io.EOF) {
		return in, errkind.Invalid("bad request: %v", err)
	}
	// The server notices that a client has gone only once the body is read.
	_, _ = io.Copy(io.Discard, body)
	return in, nil
}

func (op Op[In, Note, Out]) route(s *Server) (string, http.HandlerFunc) {
	return op.name, func(w http.ResponseWriter, r *http.Request) {
		in, err := decode[In](w, r)
		if err != nil {
			fail(w, err)
			return
		}
		var (
			mu       sync.Mutex
			started  bool
			response = http.NewResponseController(w)
		)
		send := func(l line[Note, Out]) {
			mu.Lock()
			defer mu.Unlock()
			if !started {
				started = true
				w.Header().Set("Content-Type", "application/x-ndjson")
			}
			// A failed write ends the request's context, and so the call.
			_ = response.SetWriteDeadline(time.Now().Add(writeTimeout))
			_ = json.NewEncoder(w).Encode(l)
			_ = response.Flush()
			_ = response.SetWriteDeadline(time.Time{})
		}
		out, err := op.run(r.Context(), s, in, func(n Note) { send(line[Note, Out]{Note: &n}) })
		switch {
		case err == nil:
			send(line[Note, Out]{Result: &out})
		case started:
			e, _ := toError(err)
			send(line[Note, Out]{Error: e})
		default:
			fail(w, err)
		}
	}
}

// Call runs the op. note may be nil.
func (op Op[In, Note, Out]) Call(ctx context.Context, c *Client, in In, note func(Note)) (out Out, err error) {
	resp, err := c.post(ctx, op.name, in)
	if err != nil {
		return out, err
	}
	defer resp.Body.Close()
	lines := json.NewDecoder(resp.Body)
	for {
		var l line[Note, Out]
		err := lines.Decode(&l)
		switch {
		case err != nil:
			return out, lost(ctx, err)
		case l.Error != nil:
			return out, l.Error
		case l.Result != nil:
			return *l.Result, nil
		case l.Note != nil && note != nil:
			note(*l.Note)
		}
	}
}
