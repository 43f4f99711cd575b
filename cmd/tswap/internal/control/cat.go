package control

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/node"
)

const (
	// errorTrailer carries an Error, as JSON, when a body ends early.
	errorTrailer = "Tswap-Error"
	copySize     = 256 << 10
)

// CatRequest is for Cat.
type CatRequest struct {
	Ref string `json:"ref"`
	node.FetchOptions
	Offset int64 `json:"offset,omitempty"`
	// Length is nil to read to the end.
	Length *int64 `json:"length,omitempty"`
}

// catRoute answers with a file's bytes. An error that comes after the first of them
// is sent in errorTrailer.
type catRoute struct{}

func (catRoute) route(s *Server) (string, http.HandlerFunc) {
	return "cat", func(w http.ResponseWriter, r *http.Request) {
		in, err := decode[CatRequest](w, r)
		if err == nil && (in.Offset < 0 || in.Length != nil && *in.Length < 0) {
			err = errkind.Invalid("an offset or a length is negative")
		}
		var f *node.File
		if err == nil {
			f, err = s.Node.Open(r.Context(), in.Ref, in.FetchOptions)
		}
		if err != nil {
			fail(w, err)
			return
		}
		defer f.Close()
		if in.Offset > f.Size() {
			fail(w, fmt.Errorf("offset %d is past the end of the file, which has %d bytes", in.Offset, f.Size()))
			return
		}
		length := f.Size()
		if in.Length != nil {
			length = *in.Length
		}
		content := f.Range(in.Offset, length)
		defer content.Close()
		w.Header().Set("Content-Type", "application/octet-stream")
		w.Header().Set("Trailer", errorTrailer)
		if _, err := copyLarge(w, content); err != nil {
			failInTrailer(w, err)
		}
	}
}

func failInTrailer(w http.ResponseWriter, err error) {
	e, _ := toError(err)
	text, _ := json.Marshal(e)
	w.Header().Set(errorTrailer, string(text))
}

// copyLarge copies in pieces of copySize. It hides any ReadFrom method of w, which
// would copy in small ones.
func copyLarge(w io.Writer, r io.Reader) (int64, error) {
	return io.CopyBuffer(struct{ io.Writer }{w}, r, make([]byte, copySize))
}

// Cat writes a file's bytes, or some of them, to w.
func (c *Client) Cat(ctx context.Context, in CatRequest, w io.Writer) error {
	return c.download(ctx, "cat", in, w)
}

// download copies a route's body to w, and returns the error in its trailer, if any.
func (c *Client) download(ctx context.Context, route string, in any, w io.Writer) error {
	resp, err := c.post(ctx, route, in)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if _, err := copyLarge(w, daemonBody{ctx, resp.Body}); err != nil {
		return err
	}
	if text := resp.Trailer.Get(errorTrailer); text != "" {
		e := &Error{"failed", text}
		_ = json.Unmarshal([]byte(text), e)
		return e
	}
	return nil
}

// daemonBody marks errors in reading a response as a lost daemon, so that they differ
// from errors in writing it out.
type daemonBody struct {
	ctx context.Context
	r   io.Reader
}

func (d daemonBody) Read(p []byte) (int, error) {
	n, err := d.r.Read(p)
	if err != nil && err != io.EOF { //nolint:errorlint // a reader ends with io.EOF itself
		err = lost(d.ctx, err)
	}
	return n, err
}
