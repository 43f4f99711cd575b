package doors

import (
	"bufio"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pimp"
)

const (
	// A client moves a stream in jobs of pimpRange bytes, and a pull has the node
	// work on pimpAhead of them.
	pimpRange = 6 << 20
	pimpAhead = 3
	// pimpFarewell bounds the cleaning up after a call has ended.
	pimpFarewell = 3 * time.Second
)

type pimpClient struct {
	pimp.Client
	url       string
	transport *http.Transport
	deleting  sync.WaitGroup
}

func dialPimp(ctx context.Context, to remote) (*pimpClient, error) {
	// Requests are retried, so a wrong address or certificate is found out first.
	conn, err := (&tls.Dialer{Config: to.tlsConfig()}).DialContext(ctx, "tcp", to.address)
	if err != nil {
		return nil, err
	}
	_ = conn.Close()
	c := &pimpClient{url: "https://" + to.address, transport: &http.Transport{TLSClientConfig: to.tlsConfig(), MaxIdleConnsPerHost: 8}}
	// The caller's watchdog, which the user sets, tells a stall.
	c.Client = pimp.Client{Transport: c.transport, Token: to.token, Config: pimp.Config{StallTimeout: time.Hour}}
	return c, nil
}

func (c *pimpClient) close() {
	c.deleting.Wait()
	c.transport.CloseIdleConnections()
}

func (c *pimpClient) discard(ctx context.Context, j pimp.Job) {
	c.deleting.Go(func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pimpFarewell)
		defer cancel()
		_ = c.Delete(ctx, j) // or else it expires
	})
}

// start returns a job that the caller discards, even after an error.
func (c *pimpClient) start(ctx context.Context, q pimpRequest) (pimp.Job, error) {
	j := pimp.NewJob(c.url)
	err := c.Register(ctx, j)
	if err == nil {
		err = c.Trigger(ctx, c.url+"/trigger", j, q)
	}
	return j, err
}

func (c *pimpClient) result(ctx context.Context, j pimp.Job, into any) error {
	r, err := c.Open(ctx, j)
	if err != nil {
		return err
	}
	return pimpDecode(r, into)
}

// ask runs one job, and feeds it input, if there is any, through another.
func (c *pimpClient) ask(ctx context.Context, q pimpRequest, input *pimp.Task, into any) error {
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

func pimpPull(ctx context.Context, from remote, o order) (m node.Manifest, _ io.ReadCloser, err error) {
	c, err := dialPimp(ctx, from)
	if err != nil {
		return m, nil, err
	}
	s := &pimpStream{client: c}
	s.ctx, s.cancel = context.WithCancel(ctx)
	j, err := c.start(ctx, pimpRequest{Op: "manifest", order: o, Gzip: true})
	s.spent = []pimp.Job{j}
	if err == nil {
		err = c.result(ctx, j, &m)
	}
	if err != nil {
		_ = s.Close()
		return m, nil, err
	}
	s.request, s.size = pimpRequest{Op: "read", order: o, CID: m.CID}, m.Size
	return m, s, nil
}

// pimpStream reads a stream as one job for each range.
type pimpStream struct {
	client  *pimpClient
	ctx     context.Context
	cancel  context.CancelFunc
	request pimpRequest

	mu                sync.Mutex
	size, asked, read int64
	jobs              []pimp.Job
	spent             []pimp.Job // kept until the next has started, which keeps the bundle open
	current           io.Reader  // of jobs[0], which ends at end
	end               int64
	renewed           int64 // 1 + where jobs last expired
	err               error
}

func (s *pimpStream) advance() (err error) {
	for len(s.jobs) < pimpAhead && s.asked < s.size {
		q := s.request
		q.Offset, q.Length = s.asked, min(pimpRange, s.size-s.asked)
		j, err := s.client.start(s.ctx, q)
		if s.jobs, s.asked = append(s.jobs, j), s.asked+q.Length; err != nil {
			return err
		}
	}
	if len(s.jobs) == 0 {
		return io.EOF
	}
	r, err := s.client.Open(s.ctx, s.jobs[0])
	if err == nil {
		s.current, s.end = r, min(s.read+pimpRange, s.size)
		s.discardSpent()
	}
	return err
}

func (s *pimpStream) discardSpent() {
	for _, j := range s.spent {
		s.client.discard(s.ctx, j)
	}
	s.spent = nil
}

func (s *pimpStream) Read(p []byte) (n int, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n == 0 && s.err == nil && len(p) > 0 {
		if s.current == nil {
			s.err = s.advance()
		} else if n, s.err = s.current.Read(p); s.read+int64(n) > s.end || errors.Is(s.err, io.EOF) && !errors.Is(s.err, pimp.ErrStalled) {
			s.spent, s.jobs, s.current, s.err = append(s.spent, s.jobs[0]), s.jobs[1:], nil, nil
			if s.read+int64(n) != s.end {
				s.err = fmt.Errorf("the door sent a range that does not end at byte %d", s.end)
			}
		}
		s.read += int64(n)
		// A slow reader, or a slow swarm, outlasts its jobs: ask again from here.
		if errors.Is(s.err, pimp.ErrExpired) && s.renewed <= s.read {
			s.spent, s.jobs, s.current, s.err = append(s.spent, s.jobs...), nil, nil, nil
			s.asked, s.renewed = s.read, s.read+1
		}
	}
	return n, s.err
}

func (s *pimpStream) Close() error {
	s.cancel()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spent, s.jobs, s.err = append(s.spent, s.jobs...), nil, io.ErrClosedPipe
	s.discardSpent()
	s.client.close()
	return nil
}

func pimpCarry(ctx context.Context, to remote, what consignment, stream io.Reader) (added node.Added, err error) {
	c, err := dialPimp(ctx, to)
	if err != nil {
		return added, err
	}
	defer c.close()
	var at pimpReceipt
	if err := c.ask(ctx, pimpRequest{Op: "push"}, &pimp.Task{
		Metadata: pimp.Metadata{ContentType: "application/json", Compression: pimp.Gzip},
		Run:      func(_ context.Context, w io.Writer) error { return json.NewEncoder(w).Encode(what) },
	}, &at); err != nil {
		return added, err
	}
	defer func() { // it frees the upload, however that has ended
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), pimpFarewell)
		defer cancel()
		_ = c.ask(ctx, pimpRequest{Op: "abort", Upload: at.Upload}, nil, new(pimpReceipt))
	}()
	rest := bufio.NewReaderSize(stream, 256<<10)
	piece := &pimp.Task{Run: func(_ context.Context, w io.Writer) error {
		_, err := io.Copy(w, io.LimitReader(rest, pimpRange))
		return err
	}}
	for {
		if _, err = rest.Peek(1); errors.Is(err, io.EOF) {
			break
		} else if err == nil {
			err = c.ask(ctx, pimpRequest{Op: "append", Upload: at.Upload, Offset: at.Offset}, piece, &at)
		}
		if err != nil {
			return added, err
		}
	}
	for { // an import may outlast a job, but a job that is lost at once will be again
		began := time.Now()
		err = c.ask(ctx, pimpRequest{Op: "finish", Upload: at.Upload}, nil, &added)
		if !errors.Is(err, pimp.ErrExpired) || time.Since(began) < time.Minute {
			return added, err
		}
	}
}
