package control

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strconv"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/node"
)

// carImportRoute takes the CAR itself as its body, and its options from the query.
type carImportRoute struct{}

func (carImportRoute) route(s *Server) (string, http.HandlerFunc) {
	return "car/import", func(w http.ResponseWriter, r *http.Request) {
		o, err := importOptions(r.URL.RawQuery)
		var imported node.Imported
		if err == nil {
			imported, err = s.Node.ImportCAR(r.Context(), r.Body, o)
		}
		if err != nil {
			fail(w, err)
			return
		}
		// A CARv2 has an index after its blocks. Read it, or the client's upload would fail.
		_, _ = io.Copy(io.Discard, r.Body)
		w.Header().Set("Content-Type", "application/x-ndjson")
		_ = json.NewEncoder(w).Encode(line[None, node.Imported]{Result: &imported})
	}
}

func importOptions(query string) (o node.ImportOptions, err error) {
	values, err := url.ParseQuery(query)
	for key := range values {
		switch {
		case err != nil:
		case key == "name":
			o.Name = values.Get(key)
		case key == "no_pin":
			o.NoPin, err = strconv.ParseBool(values.Get(key))
		default:
			err = fmt.Errorf("unknown parameter %q", key)
		}
	}
	if err != nil {
		return o, errkind.Invalid("bad request: %v", err)
	}
	return o, nil
}

// ImportCAR sends a CAR to the node. A read of r may outlast the call.
func (c *Client) ImportCAR(ctx context.Context, r io.Reader, o node.ImportOptions) (node.Imported, error) {
	if err := c.mayCall("car/import"); err != nil {
		return node.Imported{}, err
	}
	// r may be a terminal, whose Read blocks. Reading it through a pipe lets the call
	// end all the same.
	body, feed := io.Pipe()
	defer body.Close()
	defer context.AfterFunc(ctx, func() { _ = body.Close() })()
	readErr := make(chan error, 1)
	go func() {
		_, err := copyLarge(feed, struct{ io.Reader }{r})
		if err != nil && err != io.ErrClosedPipe { //nolint:errorlint // the pipe's own error is not wrapped
			readErr <- err
		}
		feed.CloseWithError(err)
	}()
	query := url.Values{"name": {o.Name}, "no_pin": {strconv.FormatBool(o.NoPin)}}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+prefix+"car/import?"+query.Encode(), body)
	if err != nil {
		return node.Imported{}, err
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	req.Header.Set("Content-Type", "application/vnd.ipld.car")
	var l line[None, node.Imported]
	resp, err := c.http.Do(req)
	if err == nil {
		defer resp.Body.Close()
		err = json.NewDecoder(resp.Body).Decode(&l)
	}
	switch {
	case len(readErr) > 0:
		return node.Imported{}, <-readErr
	case l.Error != nil:
		return node.Imported{}, l.Error
	case l.Result == nil:
		return node.Imported{}, lost(ctx, err)
	}
	return *l.Result, nil
}

// carExportRoute answers as catRoute does.
type carExportRoute struct{}

func (carExportRoute) route(s *Server) (string, http.HandlerFunc) {
	return "car/export", func(w http.ResponseWriter, r *http.Request) {
		in, err := decode[RefRequest](w, r)
		if err != nil {
			fail(w, err)
			return
		}
		w.Header().Set("Content-Type", "application/vnd.ipld.car")
		w.Header().Set("Trailer", errorTrailer)
		body := &countingWriter{w: w}
		err = s.Node.ExportCAR(r.Context(), in.Ref, body, in.FetchOptions)
		switch {
		case err == nil:
		case body.n == 0:
			w.Header().Del("Trailer")
			fail(w, err)
		default:
			failInTrailer(w, err)
		}
	}
}

type countingWriter struct {
	w io.Writer
	n int64
}

func (c *countingWriter) Write(p []byte) (int, error) {
	c.n += int64(len(p))
	return c.w.Write(p)
}

// ExportCAR writes a CAR to w.
func (c *Client) ExportCAR(ctx context.Context, in RefRequest, w io.Writer) error {
	return c.download(ctx, "car/export", in, w)
}
