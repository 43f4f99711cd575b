package hub

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"time"

	"github.com/tensorswap/tswap/internal/version"
	"github.com/tensorswap/tswap/peerscore"
)

const (
	// attempts is how many tries in a row may fail without progress. The waits between
	// them add up to about 13 s.
	attempts     = 8
	stallTimeout = time.Minute
	maxWait      = 5 * time.Minute
)

// Client talks to one hub.
type Client struct {
	endpoint *url.URL
	http     *http.Client
}

func newClient(endpoint *url.URL, token string) *Client {
	transport := &http.Transport{Proxy: http.ProxyFromEnvironment, DisableCompression: true, MaxIdleConnsPerHost: downloads}
	return &Client{endpoint, &http.Client{Transport: authorizer{transport, endpoint, token}}}
}

// authorizer adds the token to each request that goes to the hub itself. Since the
// token is never on the request that the client follows redirects with, no
// redirect can take it to another host, port or scheme.
type authorizer struct {
	next     http.RoundTripper
	endpoint *url.URL
	token    string
}

func (a authorizer) RoundTrip(r *http.Request) (*http.Response, error) {
	if a.token != "" && r.URL.Scheme == a.endpoint.Scheme && r.URL.Host == a.endpoint.Host {
		r = r.Clone(r.Context())
		r.Header.Set("Authorization", "Bearer "+a.token)
	}
	return a.next.RoundTrip(r)
}

// permanentError is a failure that is not worth another try.
type permanentError struct{ error }

func (f permanentError) Unwrap() error { return f.error }

// busyError is a failure that may pass. wait is how long the hub asked the client to wait.
type busyError struct {
	error
	wait time.Duration
}

// retry calls try until it works. A try that made progress starts the count anew.
func (c *Client) retry(ctx context.Context, try func() (progress bool, err error)) error {
	for failures := 0; ; failures++ {
		progress, err := try()
		if progress {
			failures = 0
		}
		if _, permanent := errors.AsType[permanentError](err); err == nil || permanent || failures == attempts-1 {
			return err
		}
		asked, _ := errors.AsType[busyError](err)
		wait := max(peerscore.Backoff(failures, rand.Float64()), min(asked.wait, maxWait))
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// get asks for address from an offset, and passes a 200 or 206 to use.
func (c *Client) get(ctx context.Context, address string, offset int64, use func(*http.Response) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(stallTimeout, func() { cancel(fmt.Errorf("nothing came for %v", stallTimeout)) })
	defer watchdog.Stop()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return permanentError{err}
	}
	req.Header.Set("User-Agent", "tswap/"+version.String())
	if offset > 0 {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-", offset))
	}
	resp, err := c.http.Do(req)
	if failed, ok := errors.AsType[*url.Error](err); ok {
		return failed.Err // without the URL, which after a redirect may hold a signature
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK && resp.StatusCode != http.StatusPartialContent {
		return refusal(resp)
	}
	resp.Body = watchedBody{resp.Body, watchdog}
	return use(resp)
}

// refusal returns the error for a failed response, marked by whether to try again.
func refusal(resp *http.Response) error {
	err := fmt.Errorf("%s answered %d, %.200s", resp.Request.URL.Host, resp.StatusCode,
		cmp.Or(resp.Header.Get("X-Error-Message"), resp.Header.Get("X-Error-Code"), http.StatusText(resp.StatusCode)))
	switch code := resp.StatusCode; {
	case code == http.StatusUnauthorized || code == http.StatusForbidden:
		return permanentError{fmt.Errorf("%w; if the model is private or gated, set HF_TOKEN", err)}
	case code == http.StatusTooManyRequests || code == http.StatusRequestTimeout || code >= http.StatusInternalServerError:
		seconds, _ := strconv.ParseUint(resp.Header.Get("Retry-After"), 10, 16)
		return busyError{err, time.Duration(seconds) * time.Second}
	}
	return permanentError{err}
}

// watchedBody restarts the watchdog at every read.
type watchedBody struct {
	io.ReadCloser
	watchdog *time.Timer
}

func (a watchedBody) Read(p []byte) (int, error) {
	a.watchdog.Reset(stallTimeout)
	return a.ReadCloser.Read(p)
}
