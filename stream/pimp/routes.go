package pimp

import (
	"cmp"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// transferTime bounds how long one request's body, or answer, holds memory.
const transferTime = 2 * time.Minute

// endpoint is a handler whose error becomes the answer.
type endpoint func(http.ResponseWriter, *http.Request) error

func (e endpoint) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if err := e(w, r); err != nil {
		refusal := &StatusError{Status: http.StatusInternalServerError}
		errors.As(err, &refusal)
		if refusal.Status == http.StatusUnauthorized {
			w.Header().Set("WWW-Authenticate", "Bearer")
		}
		reply(w, refusal.Status, map[string]string{"error": err.Error()})
	}
}

func reply(w http.ResponseWriter, status int, body any) {
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // the client has gone
}

// serve does what every route shares. Any origin may call, since no cookie counts.
func serve(cfg Config, next http.Handler, w http.ResponseWriter, r *http.Request) {
	h := w.Header()
	h.Set("Content-Type", "application/json")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("Cache-Control", "no-store")
	h.Set("Access-Control-Allow-Origin", "*")
	switch {
	case r.TLS == nil && !cfg.BehindTLSProxy:
		reply(w, http.StatusForbidden, map[string]string{"error": "PIMP is served over HTTPS alone"})
	case r.Method == http.MethodOptions:
		h.Set("Access-Control-Allow-Methods", "GET, POST, PUT, DELETE")
		h.Set("Access-Control-Allow-Headers", "Authorization, Content-Type")
		h.Set("Access-Control-Max-Age", "7200")
		w.WriteHeader(http.StatusNoContent)
	default:
		next.ServeHTTP(w, r)
	}
}

func readBody(w http.ResponseWriter, r *http.Request, limit int64, into any) error {
	if r.ContentLength > limit {
		return refuse(http.StatusRequestEntityTooLarge, "a request has at most %d bytes", limit)
	}
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(transferTime))
	text, err := io.ReadAll(io.LimitReader(r.Body, limit+1))
	switch {
	case err != nil:
		return refuse(http.StatusRequestTimeout, "read the request: %v", err)
	case int64(len(text)) > limit:
		return refuse(http.StatusRequestEntityTooLarge, "a request has at most %d bytes", limit)
	}
	if err := json.Unmarshal(text, into); err != nil {
		return refuse(http.StatusBadRequest, "the request is not the JSON that was expected: %v", err)
	}
	return nil
}

// Bearer returns the token in a request's Authorization header, if any.
func Bearer(r *http.Request) string {
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); strings.EqualFold(scheme, "Bearer") {
		return token
	}
	return ""
}

func (b *Buffer) route() {
	b.routes = http.NewServeMux()
	b.routes.Handle("PUT /pimp/{id}", endpoint(b.serveRegister))
	b.routes.Handle("GET /pimp/{id}", endpoint(b.servePoll))
	b.routes.Handle("DELETE /pimp/{id}", endpoint(b.serveDelete))
	b.routes.Handle("POST /pimp/{id}/chunks", endpoint(b.serveWrite))
}

func (b *Buffer) ServeHTTP(w http.ResponseWriter, r *http.Request) { serve(b.cfg, b.routes, w, r) }

func (b *Buffer) serveRegister(w http.ResponseWriter, r *http.Request) error {
	var j Job
	if err := b.authorize(r); err != nil {
		return err
	}
	if err := readBody(w, r, maxSmallBody, &j); err != nil {
		return err
	}
	fresh, err := b.register(r.PathValue("id"), j.WriteKey)
	if err == nil {
		reply(w, createdIf(fresh), map[string]int64{"ttlMs": b.cfg.TTL.Milliseconds()})
	}
	return err
}

func createdIf(fresh bool) int {
	if fresh {
		return http.StatusCreated
	}
	return http.StatusOK
}

func (b *Buffer) serveDelete(w http.ResponseWriter, r *http.Request) error {
	j, err := b.findWithKey(r.PathValue("id"), Bearer(r))
	if err == nil {
		err = b.remove(j, ErrExpired, true)
	}
	if err != nil && !errors.Is(err, ErrExpired) {
		return err
	}
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// boundedChunks refuses a long list before it costs an envelope for each entry.
type boundedChunks []chunk

const maxBatch = 1 << 14

func (c *boundedChunks) UnmarshalJSON(text []byte) error {
	dec := json.NewDecoder(strings.NewReader(string(text)))
	if open, err := dec.Token(); err != nil || open != json.Delim('[') {
		return errors.New("chunks is not a list")
	}
	for dec.More() {
		one := chunk{Index: -1}
		if err := dec.Decode(&one); err != nil || len(*c) == maxBatch {
			return cmp.Or(err, errors.New("too many chunks at once"))
		}
		*c = append(*c, one)
	}
	return nil
}

func (b *Buffer) serveWrite(w http.ResponseWriter, r *http.Request) error {
	j, err := b.findWithKey(r.PathValue("id"), Bearer(r))
	if err != nil {
		return err
	}
	weight := int64(maxBody)
	if r.ContentLength >= 0 {
		weight = min(r.ContentLength, maxBody)
	}
	if err := b.bodies.Acquire(r.Context(), weight); err != nil {
		return err
	}
	defer b.bodies.Release(weight)
	var body struct{ Chunks boundedChunks }
	if err := readBody(w, r, maxBody, &body); err != nil {
		return err
	}
	if len(body.Chunks) == 0 {
		return refuse(http.StatusBadRequest, "a write has one chunk or more")
	}
	written, err := b.write(j, body.Chunks)
	if err == nil {
		reply(w, createdIf(written > 0), map[string]int{"written": written, "duplicates": len(body.Chunks) - written})
	}
	return err
}

var pages = sync.Pool{New: func() any { return new(make([]byte, 0, pageSize+pageSize/4)) }}

func (b *Buffer) servePoll(w http.ResponseWriter, r *http.Request) error {
	query := r.URL.Query()
	from, badFrom := strconv.ParseUint(cmp.Or(query.Get("from"), "0"), 10, 31)
	wait, badWait := strconv.ParseUint(cmp.Or(query.Get("waitMs"), "0"), 10, 31)
	if badFrom != nil || badWait != nil {
		return refuse(http.StatusBadRequest, "from and waitMs are whole numbers, from 0")
	}
	j, err := b.find(r.PathValue("id"))
	if err != nil {
		return err
	}
	j.await(r.Context(), int(from), min(time.Duration(wait)*time.Millisecond, maxWait))
	if err := b.bodies.Acquire(r.Context(), pageSize); err != nil {
		return err
	}
	defer b.bodies.Release(pageSize)
	room := pages.Get().(*[]byte)
	defer pages.Put(room)
	text, err := b.page(*room, j, int(from))
	if err == nil {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(transferTime))
		w.Header().Set("Content-Length", strconv.Itoa(len(text)))
		_, _ = w.Write(text)
	}
	return err
}
