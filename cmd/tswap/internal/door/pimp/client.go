package pimp

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pimp"
)

const (
	// rangeSize is how many bytes of a stream the client moves in one job.
	rangeSize = 6 << 20
	// pieceTime ends a push's job early on a slow link, well before it would expire.
	pieceTime = time.Minute
	// shortAnswer is more than an empty poll or a refusal has.
	shortAnswer = 8 << 10
	// jobsAhead is how many jobs of one pull the node works on at a time.
	jobsAhead = 3
	// cleanupTimeout bounds the cleaning up after a call has ended.
	cleanupTimeout = 3 * time.Second
)

type client struct {
	pimp.Client
	url       string
	transport *http.Transport
	deleting  sync.WaitGroup
}

func dial(ctx context.Context, to endpoint.Remote) (*client, error) {
	// The PIMP client retries failed requests. Connect once first, so that a wrong address
	// or certificate is reported at once.
	conn, err := (&tls.Dialer{Config: to.TLSConfig()}).DialContext(ctx, "tcp", to.Address)
	if err != nil {
		return nil, err
	}
	_ = conn.Close()
	c := &client{url: "https://" + to.Address, transport: &http.Transport{TLSClientConfig: to.TLSConfig(), MaxIdleConnsPerHost: 8}}
	// Package transfer detects a stall, by the user's timeout, so this one is far longer.
	c.Client = pimp.Client{Transport: reporting{c.transport}, Token: to.Token, Config: pimp.Config{StallTimeout: time.Hour}}
	return c, nil
}

// reporting is a transport that counts a long answer as the transfer's progress while it
// arrives. A short one may be an empty poll.
type reporting struct{ http.RoundTripper }

func (t reporting) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, err := t.RoundTripper.RoundTrip(req)
	if err == nil {
		resp.Body = &reportingBody{ReadCloser: resp.Body, ctx: req.Context()}
	}
	return resp, err
}

type reportingBody struct {
	io.ReadCloser
	ctx  context.Context
	read int
}

func (b *reportingBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.read += n
	if b.read > shortAnswer && n > 0 {
		transfer.Moved(b.ctx)
	}
	return n, err
}

func (c *client) close() {
	c.deleting.Wait()
	c.transport.CloseIdleConnections()
}

// discard deletes a job in the background, even if ctx has ended.
func (c *client) discard(ctx context.Context, j pimp.Job) {
	c.deleting.Go(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
		defer cancel()
		_ = c.Delete(ctx, j) // if this fails, the job expires
	})
}

// start registers a job and triggers it. The caller discards it, even after an error.
func (c *client) start(ctx context.Context, q request) (pimp.Job, error) {
	j := pimp.NewJob(c.url)
	err := c.Register(ctx, j)
	if err == nil {
		err = c.Trigger(ctx, c.url+"/trigger", j, q)
	}
	return j, err
}

// result decodes a job's output.
func (c *client) result(ctx context.Context, j pimp.Job, into any) error {
	r, err := c.Open(ctx, j)
	if err != nil {
		return err
	}
	return readJSON(r, into)
}

// ask runs one job and decodes its output. input, if not nil, is sent as a second job,
// which the first reads.
func (c *client) ask(ctx context.Context, q request, input *pimp.Task, into any) error {
	from := pimp.NewJob(c.url)
	if input != nil {
		defer c.discard(ctx, from)
		if err := c.Register(ctx, from); err != nil {
			return err
		}
		q.From = from.ID
	}
	j, err := c.start(ctx, q)
	defer c.discard(ctx, j)
	if err == nil && input != nil {
		err = c.Send(ctx, from, *input)
	}
	if err != nil {
		return err
	}
	return c.result(ctx, j, into)
}

// Pull is a transfer.PullFunc.
func Pull(ctx context.Context, from endpoint.Remote, o transfer.Request) (m node.Manifest, _ io.ReadCloser, err error) {
	c, err := dial(ctx, from)
	if err != nil {
		return m, nil, err
	}
	s := &rangeReader{client: c}
	s.ctx, s.cancel = context.WithCancel(ctx)
	j, err := c.start(ctx, request{Op: "manifest", Request: o, Gzip: true})
	s.spent = []pimp.Job{j}
	if err == nil {
		err = c.result(ctx, j, &m)
	}
	if err != nil {
		_ = s.Close()
		return m, nil, err
	}
	s.request = request{Op: "read", Request: o, CID: m.CID}
	s.size = m.Size
	return m, s, nil
}

// copyPiece copies as much of a push as goes in one job.
func copyPiece(ctx context.Context, w io.Writer, r io.Reader) error {
	buffer := make([]byte, 32<<10)
	r = io.LimitReader(r, rangeSize)
	for began := time.Now(); time.Since(began) < pieceTime; {
		n, readErr := r.Read(buffer)
		if _, err := w.Write(buffer[:n]); err != nil {
			return err
		}
		transfer.Moved(ctx)
		if errors.Is(readErr, io.EOF) {
			break
		}
		if readErr != nil {
			return readErr
		}
	}
	return nil
}

// Push is a transfer.PushFunc.
func Push(ctx context.Context, to endpoint.Remote, header transfer.Header, stream io.Reader) (added node.Added, err error) {
	c, err := dial(ctx, to)
	if err != nil {
		return added, err
	}
	defer c.close()
	var at receipt
	if err := c.ask(ctx, request{Op: "push"}, &pimp.Task{
		Metadata: pimp.Metadata{ContentType: "application/json", Compression: pimp.Gzip},
		Run:      func(_ context.Context, w io.Writer) error { return json.NewEncoder(w).Encode(header) },
	}, &at); err != nil {
		return added, err
	}
	// An abort frees the upload at the node, whether the push worked or not.
	defer func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
		defer cancel()
		_ = c.ask(ctx, request{Op: "abort", Upload: at.Upload}, nil, new(receipt))
	}()
	rest := bufio.NewReaderSize(stream, 256<<10)
	piece := &pimp.Task{Run: func(ctx context.Context, w io.Writer) error { return copyPiece(ctx, w, rest) }}
	for {
		_, err := rest.Peek(1)
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return added, err
		}
		if err := c.ask(ctx, request{Op: "append", Upload: at.Upload, Offset: at.Offset}, piece, &at); err != nil {
			return added, err
		}
	}
	// The import may take longer than a job lives, so ask again when one expires. A job
	// that expired at once was lost for another reason, and the next would be too.
	for {
		began := time.Now()
		err = c.ask(ctx, request{Op: "finish", Upload: at.Upload}, nil, &added)
		if !errors.Is(err, pimp.ErrExpired) || time.Since(began) < time.Minute {
			return added, err
		}
	}
}
