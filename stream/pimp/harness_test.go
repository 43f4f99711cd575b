package pimp

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"testing/synctest"
)

const (
	home     = "https://buffer.test"
	textMeta = `{"contentType":"text/plain","contentEncoding":"identity"}`
	dataMeta = `{"contentType":"image/png","contentEncoding":"base64"}`
)

type roundTrip func(*http.Request) (*http.Response, error)

func (f roundTrip) RoundTrip(r *http.Request) (*http.Response, error) { return f(r) }

// world is a buffer, a sender and a client, joined with no network.
type world struct {
	*testing.T
	cfg    Config
	store  *MemoryStore
	buffer *Buffer
	sender *Sender
	client Client
	task   Task
	job    Job
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w *world) boot() {
	var err error
	w.buffer, err = NewBuffer(w.store, func(r *http.Request) error {
		if Bearer(r) != "token" {
			return refuse(http.StatusUnauthorized, "no token")
		}
		return nil
	}, w.cfg)
	w.check(err)
	w.sender = &Sender{Buffer: w.buffer, Client: w.client, Accept: func(*http.Request, string, json.RawMessage) (Task, error) { return w.task, nil }}
	w.Cleanup(w.buffer.Close)
	w.Cleanup(w.sender.Close)
}

func (w *world) RoundTrip(r *http.Request) (*http.Response, error) {
	answer := httptest.NewRecorder()
	r = r.Clone(r.Context())
	if r.URL.Scheme == "https" {
		r.TLS = &tls.ConnectionState{}
	}
	if r.URL.Path == "/trigger" {
		w.sender.ServeHTTP(answer, r)
	} else {
		w.buffer.ServeHTTP(answer, r)
	}
	return answer.Result(), nil
}

func newWorld(t *testing.T, cfg Config) *world {
	w := &world{T: t, cfg: cfg, store: new(MemoryStore), job: NewJob(home)}
	w.client = Client{Transport: w, Token: "token", Config: cfg}
	w.boot()
	w.check(w.client.Register(t.Context(), w.job))
	return w
}

func inWorld(t *testing.T, cfg Config, test func(*world)) {
	synctest.Test(t, func(t *testing.T) { test(newWorld(t, cfg)) })
}

func (w *world) raw(method, url, token, body string) (int, string) {
	r := httptest.NewRequest(method, url, strings.NewReader(body))
	r.Header.Set("Authorization", "Bearer "+token)
	answer, _ := w.RoundTrip(r)
	defer answer.Body.Close()
	text, _ := io.ReadAll(answer.Body)
	return answer.StatusCode, strings.TrimSpace(string(text))
}

func (w *world) expect(status int, text, method, url, token, body string) {
	w.Helper()
	if got, said := w.raw(method, url, token, body); got != status || !strings.Contains(said, text) {
		w.Errorf("%s %s: got %d %.300s, want %d %s", method, url, got, said, status, text)
	}
}

func (w *world) post(status int, text string, chunks ...chunk) {
	w.Helper()
	for i := range chunks {
		if chunks[i].JobID == "" {
			chunks[i].JobID = w.job.ID
		}
	}
	body, _ := json.Marshal(batch{chunks})
	w.expect(status, text, "POST", w.job.WriteURL, w.job.WriteKey, string(body))
}

func (w *world) stored() []chunk {
	_, text := w.raw("GET", w.job.url(), "", "")
	chunks, err := parsePage([]byte(text))
	w.check(err)
	return chunks
}

func (w *world) read() (string, error) {
	r, err := w.client.Open(w.Context(), w.job)
	if err != nil {
		return "", err
	}
	all, err := io.ReadAll(r)
	return string(all), err
}

func (w *world) trigger() {
	w.Helper()
	w.check(w.client.Trigger(w.Context(), home+"/trigger", w.job, nil))
}

func saying(m Metadata, text string, then error) Task {
	return Task{m, func(_ context.Context, w io.Writer) error {
		if _, err := io.WriteString(w, text); err != nil {
			return err
		}
		return then
	}}
}
