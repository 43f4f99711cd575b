package control

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
)

// Client calls the control API.
type Client struct {
	url, token string
	http       *http.Client
	refusal    error
}

// NewClient returns a client of the API at url. If dial is nil, it connects over TCP.
func NewClient(url, token string, dial func(ctx context.Context, network, addr string) (net.Conn, error)) *Client {
	// The transport has no proxy, whatever the environment says: the token must not
	// leave the machine.
	transport := &http.Transport{DialContext: dial, DisableKeepAlives: true, DisableCompression: true}
	return &Client{url: url, token: token, http: &http.Client{Transport: transport}}
}

// post sends in to a route, as JSON. Any status but 200 is returned as an error.
func (c *Client) post(ctx context.Context, name string, in any) (*http.Response, error) {
	if err := c.mayCall(name); err != nil {
		return nil, err
	}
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

// lost returns the error for a call that ended without an answer.
func lost(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("lost the daemon (%w); run the command again", err)
}
