package pimp

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"
	"unicode/utf8"
)

// Client makes a consumer's and a sender's requests. It retries those that fail in
// transit or with 408, 429 or 5xx, speaks only HTTPS and follows no redirect.
type Client struct {
	// Transport is http.DefaultTransport if nil.
	Transport http.RoundTripper
	// Token is the bearer token of registrations and triggers.
	Token  string
	Config Config
}

// Register tells the buffer of a job, which starts its TTL.
func (c *Client) Register(ctx context.Context, j Job) error {
	return c.callWithRetries(ctx, http.MethodPut, j.url(), c.Token, map[string]string{"writeKey": j.WriteKey})
}

// Trigger has the sender at a URL start a registered job. payload goes as JSON.
func (c *Client) Trigger(ctx context.Context, sender string, j Job, payload any) error {
	text, err := json.Marshal(payload)
	if err != nil {
		return err
	}
	return c.callWithRetries(ctx, http.MethodPost, sender, c.Token, trigger{j, text})
}

// Delete removes a job before its TTL, which stops its sender.
func (c *Client) Delete(ctx context.Context, j Job) error {
	return c.callWithRetries(ctx, http.MethodDelete, j.url(), j.WriteKey, nil)
}

// Send writes a registered job from its first chunk to its last.
func (c *Client) Send(ctx context.Context, j Job, t Task) error {
	return send(ctx, c.Config.withDefaults(), j.ID, c.sink(j), firstWrite, t)
}

func (c *Client) sink(j Job) sink {
	return func(ctx context.Context, chunks []chunk) error {
		return c.callWithRetries(ctx, http.MethodPost, j.WriteURL, j.WriteKey, batch{chunks})
	}
}

// Open waits for a job's metadata. The reader polls as it is read, until ctx ends.
func (c *Client) Open(ctx context.Context, j Job) (*Reader, error) {
	var answer bytes.Buffer
	return consume(ctx, c.Config.withDefaults(), j.ID, func(ctx context.Context, from int, wait time.Duration) ([]chunk, error) {
		url := fmt.Sprintf("%s?from=%d&waitMs=%d", j.url(), from, wait.Milliseconds())
		if err := c.call(ctx, http.MethodGet, url, "", nil, &answer); err != nil {
			return nil, err
		}
		return parsePage(answer.Bytes())
	})
}

func parsePage(text []byte) ([]chunk, error) {
	var (
		page struct{ Chunks boundedChunks }
		err  error
	)
	// A list has a comma for each entry, so text with few commas needs no bound on its
	// length.
	if bytes.Count(text, []byte{','}) < maxBatch {
		page.Chunks, err = parseFewChunks(text)
	} else {
		err = json.Unmarshal(text, &page)
	}
	if err != nil {
		return nil, fmt.Errorf("the buffer's answer is not a list of chunks: %w", err)
	}
	return page.Chunks, nil
}

// parseFewChunks parses a page with a shortcut for speed. It takes each long value that
// has no escapes out of the text, and leaves its number in a "~lifted" field. Otherwise
// encoding/json would read each value three times, and that would take most of a pull's
// time.
func parseFewChunks(text []byte) ([]chunk, error) {
	const opening, long = `,"value":"`, 1 << 10
	var (
		rest   []byte
		values []string
	)
	for len(text) > 0 {
		before, after, found := bytes.Cut(text, []byte(opening))
		rest = append(rest, before...)
		text = after
		if !found {
			break
		}
		rest = append(rest, opening...)
		if value, tail, ends := bytes.Cut(text, []byte{'"'}); ends && len(value) >= long && bytes.IndexByte(value, '\\') < 0 && utf8.Valid(value) {
			values = append(values, string(value))
			rest = fmt.Appendf(rest, `","~lifted":%d`, len(values))
			text = tail
		}
	}
	var page struct {
		Chunks []struct {
			chunk
			Lifted int `json:"~lifted"`
		}
	}
	err := json.Unmarshal(rest, &page)
	chunks := make([]chunk, len(page.Chunks))
	for i, c := range page.Chunks {
		chunks[i] = c.chunk
		if c.Lifted > 0 && c.Lifted <= len(values) {
			chunks[i].Value = values[c.Lifted-1]
		}
	}
	return chunks, err
}

// transientError is a failure that is worth a retry.
type transientError struct{ error }

func (p transientError) Unwrap() error { return p.error }

func isTransient(err error) bool { return errors.As(err, new(transientError)) }

func (c *Client) call(ctx context.Context, method, url, token string, body []byte, answer *bytes.Buffer) error {
	if !strings.HasPrefix(url, "https://") {
		return fmt.Errorf("%q is not an HTTPS URL", url)
	}
	req, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(body))
	if err != nil {
		return err
	}
	if body != nil {
		req.Body = io.NopCloser(counted(ctx, req.Body))
		req.Header.Set("Content-Type", "application/json")
	}
	if token != "" {
		req.Header.Set("Authorization", "Bearer "+token)
	}
	resp, err := cmp.Or(c.Transport, http.DefaultTransport).RoundTrip(req)
	if err != nil {
		return transientError{err}
	}
	defer resp.Body.Close()
	answer.Reset()
	answer.Grow(int(min(max(resp.ContentLength, 0), maxBody)) + bytes.MinRead)
	n, err := answer.ReadFrom(io.LimitReader(counted(ctx, resp.Body), maxBody+1))
	switch {
	case err != nil:
		return transientError{err}
	case n > maxBody:
		return fmt.Errorf("the answer has more than %d bytes", maxBody)
	case resp.StatusCode/100 == 2:
		return nil
	}
	var said struct{ Error string }
	_ = json.Unmarshal(answer.Bytes(), &said) // a proxy may answer in any form
	err = &StatusError{resp.StatusCode, cmp.Or(said.Error[:min(len(said.Error), maxErrorText)], resp.Status)}
	if s := resp.StatusCode; s >= 500 || s == http.StatusRequestTimeout || s == http.StatusTooManyRequests {
		return transientError{err}
	}
	return err
}

// callWithRetries repeats a request until it gets a final answer, or has stalled.
func (c *Client) callWithRetries(ctx context.Context, method, url, token string, body any) (err error) {
	var text []byte
	if body != nil {
		if text, err = json.Marshal(body); err != nil {
			return err
		}
	}
	return retry(ctx, c.Config.withDefaults(), func(ctx context.Context, _ time.Duration) (bool, error) {
		err := c.call(ctx, method, url, token, text, new(bytes.Buffer))
		return err == nil, err
	})
}
