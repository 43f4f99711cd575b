// Package control is the control API: its routes, its server and its client.
//
// The command line uses it whether or not a daemon runs. Without one it serves
// itself from a node of its own over pipes, so each command has one code path.
// docs/api.md describes the routes.
package control

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"sync"
	"time"

	"github.com/tensorswap/tswap/node"
)

const (
	prefix = "/api/v1/"
	// maxRequest is room for a rule for each of 50,000 tensors.
	maxRequest = 16 << 20
	// writeTimeout frees a call whose client has stopped reading.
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

type line[Note, Out any] struct {
	Note   *Note  `json:"note,omitempty"`
	Result *Out   `json:"result,omitempty"`
	Error  *Error `json:"error,omitempty"`
}

// Error is a call's failure. It matches the error that its Code stands for.
type Error struct {
	Code    string `json:"code"`
	Message string `json:"message"`
}

func (e *Error) Error() string { return e.Message }

// Is lets a client use errors.Is as it would on the node's own error.
func (e *Error) Is(target error) bool {
	for _, c := range codes {
		if c.err == target {
			return c.code == e.Code
		}
	}
	return false
}

var codes = []struct {
	code   string
	err    error
	status int
}{
	{"invalid", node.ErrInvalid, http.StatusBadRequest},
	{"unavailable", node.ErrUnavailable, http.StatusGatewayTimeout},
	{"not_found", fs.ErrNotExist, http.StatusNotFound},
	{"exists", fs.ErrExist, http.StatusConflict},
	{"closed", node.ErrClosed, http.StatusServiceUnavailable},
}

func toError(err error) (*Error, int) {
	for _, c := range codes {
		if errors.Is(err, c.err) {
			return &Error{c.code, err.Error()}, c.status
		}
	}
	return &Error{"failed", err.Error()}, http.StatusInternalServerError
}

func invalid(format string, args ...any) error {
	return &Error{"invalid", fmt.Sprintf(format, args...)}
}

func refuse(w http.ResponseWriter, status int, e *Error) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(line[None, None]{Error: e})
}

func fail(w http.ResponseWriter, err error) {
	e, status := toError(err)
	refuse(w, status, e)
}

// decode reads a request, of which an empty body is the zero value.
func decode[In any](w http.ResponseWriter, r *http.Request) (in In, err error) {
	body := http.MaxBytesReader(w, r.Body, maxRequest)
	d := json.NewDecoder(body)
	d.DisallowUnknownFields()
	if err := d.Decode(&in); err != nil && !errors.Is(err, io.EOF) {
		return in, invalid("bad request: %v", err)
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
			mu      sync.Mutex
			started bool
			control = http.NewResponseController(w)
		)
		send := func(l line[Note, Out]) {
			mu.Lock()
			defer mu.Unlock()
			if !started {
				started = true
				w.Header().Set("Content-Type", "application/x-ndjson")
			}
			// A failed write ends the request's context, and so the call.
			_ = control.SetWriteDeadline(time.Now().Add(writeTimeout))
			_ = json.NewEncoder(w).Encode(l)
			_ = control.Flush()
			_ = control.SetWriteDeadline(time.Time{})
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
	for d := json.NewDecoder(resp.Body); ; {
		var l line[Note, Out]
		switch err := d.Decode(&l); {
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
