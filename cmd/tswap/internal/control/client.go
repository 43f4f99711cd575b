package control

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"sync"

	"github.com/tensorswap/tswap/cmd/tswap/internal/doors"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/node"
)

// Client calls the control API.
type Client struct {
	url, token string
	http       *http.Client
}

func newClient(url, token string, dial func(ctx context.Context, network, addr string) (net.Conn, error)) *Client {
	// The transport has no proxy, whatever the environment says: the token must not
	// leave the machine.
	transport := &http.Transport{DialContext: dial, DisableKeepAlives: true, DisableCompression: true}
	return &Client{url: url, token: token, http: &http.Client{Transport: transport}}
}

// Find returns a client of the daemon that runs on a repo, and that daemon's
// identity. It fails if none answers.
func Find(ctx context.Context, dir repo.Dir) (*Client, Identity, error) {
	url, err := readLine(dir.API())
	if err != nil {
		return nil, Identity{}, err
	}
	token, err := readLine(dir.Token())
	if err != nil {
		return nil, Identity{}, err
	}
	c := newClient(url, token, nil)
	id, err := ID.Call(ctx, c, None{}, nil)
	return c, id, err
}

// Client returns a client of a server that listens.
func (s *Server) Client() *Client { return newClient(s.url, s.token, nil) }

// Embed serves a node to the client that it returns, and to no one else.
func Embed(n *node.Node) (*Client, *Server) {
	l := &pipes{conns: make(chan net.Conn), closed: make(chan struct{})}
	d, _ := doors.Open(n, doors.Config{}) // opening no door cannot fail
	s := &Server{node: n, doors: d, token: rand.Text()}
	s.serve(l, http.NotFoundHandler())
	return newClient("http://localhost", s.token, l.dial), s
}

// pipes is a listener whose connections never leave the process.
type pipes struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipes) dial(context.Context, string, string) (net.Conn, error) {
	ours, theirs := net.Pipe()
	select {
	case l.conns <- theirs:
		return ours, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipes) Accept() (net.Conn, error) {
	select {
	case c := <-l.conns:
		return c, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipes) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (*pipes) Addr() net.Addr { return &net.UnixAddr{Name: "pipe", Net: "pipe"} }

// post returns a response whose status is 200.
func (c *Client) post(ctx context.Context, name string, in any) (*http.Response, error) {
	body, err := json.Marshal(in)
	if err != nil {
		return nil, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.url+prefix+name, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+c.token)
	req.Header.Set("Content-Type", "application/json")
	resp, err := c.http.Do(req)
	if err != nil {
		return nil, lost(ctx, err)
	}
	if resp.StatusCode == http.StatusOK {
		return resp, nil
	}
	defer resp.Body.Close()
	var l line[None, None]
	if json.NewDecoder(io.LimitReader(resp.Body, maxRequest)).Decode(&l) != nil || l.Error == nil {
		return nil, fmt.Errorf("the daemon answered %q with %s; it may be older than this command, so restart it", name, resp.Status)
	}
	return nil, l.Error
}

// lost explains a call that ended without an answer.
func lost(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("lost the daemon (%w); run the command again", err)
}
