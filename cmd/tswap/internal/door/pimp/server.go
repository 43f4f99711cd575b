// Package pimp is the PIMP door: its server, and the client that push and pull use.
// The protocol itself is the imported stream/pimp.
//
// PIMP moves data in jobs, each of which is written to a buffer and polled from it
// over HTTPS. A job is small and expires within minutes, so a transfer is many jobs:
// a pull's share one open bundle, and a push's feed one upload. Neither is ever shared
// between tokens. docs/reference/pimp.md lists the operations.
package pimp

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sync/semaphore"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pimp"
)

const (
	// maxRange is the most bytes that one job may read. In base64 they fit PIMP's
	// limit of 50 MiB for a job.
	maxRange = 32 << 20
	// maxReading bounds the bytes that all running jobs may be fetching ahead.
	maxReading = 64 << 20
	// linger is how long a finished job that has not been deleted keeps its bundle
	// or upload open, for the client's next job.
	linger = 10 * time.Second
	// maxOpen bounds the open bundles, and apart from them the open uploads.
	maxOpen  = 64
	maxConns = 512
)

// request is the payload of a trigger, which starts a job.
type request struct {
	Op string `json:"op"`
	transfer.Request
	CID    string `json:"cid,omitempty"`
	Offset int64  `json:"offset,omitempty"`
	Length int64  `json:"length,omitempty"`
	Gzip   bool   `json:"gzip,omitempty"`
	From   string `json:"from,omitempty"`
	Upload string `json:"upload,omitempty"`
}

type server struct {
	node    *node.Node
	tokens  *token.Store
	ctx     context.Context // ends when the server closes
	stop    context.CancelFunc
	store   *jobStore
	buffer  *pimp.Buffer
	sender  *pimp.Sender
	http    *http.Server
	reading *semaphore.Weighted
	work    sync.WaitGroup

	mu      sync.Mutex // guards the two maps, and each bundle's users
	bundles map[string]*sharedBundle
	uploads map[string]*upload
}

// Serve runs the door on l until what it returns is closed.
func Serve(l *endpoint.Listener, n *node.Node, tokens *token.Store) (_ io.Closer, err error) {
	s := &server{
		node:    n,
		tokens:  tokens,
		reading: semaphore.NewWeighted(maxReading),
		bundles: map[string]*sharedBundle{},
		uploads: map[string]*upload{},
	}
	if s.store, err = openJobStore(filepath.Join(n.Repo(), "pimp"), n.Logger()); err != nil {
		return nil, err
	}
	mayRead := func(r *http.Request) error { return s.admit(r, token.Read) }
	if s.buffer, err = pimp.NewBuffer(s.store, mayRead, pimp.Config{}); err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.sender = &pimp.Sender{Accept: s.task, Buffer: s.buffer}
	routes := http.NewServeMux()
	routes.Handle("/pimp/", s.buffer)
	routes.Handle("/trigger", s.sender)
	s.http = &http.Server{
		Handler: routes, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(n.Logger().Handler(), slog.LevelDebug),
	}
	listener := tls.NewListener(netutil.LimitListener(l.TCP, maxConns), l.TLS)
	s.work.Go(func() { _ = s.http.Serve(listener) })
	return s, nil
}

func (s *server) Close() error {
	err := s.http.Close()
	s.sender.Close()
	s.stop()
	s.work.Wait()
	s.buffer.Close()
	return errors.Join(err, s.store.Close())
}

// admit checks that a request's token allows scope.
func (s *server) admit(r *http.Request, scope token.Scope) error {
	_, _, err := s.tokens.Authorize(r.Context(), pimp.Bearer(r), scope)
	if errors.Is(err, token.ErrRefused) {
		return &pimp.StatusError{Status: http.StatusUnauthorized, Message: err.Error()}
	}
	return err
}

// task returns the work that a trigger asks for. A bad token is reported before a bad
// payload, and the token is checked again when the work starts.
func (s *server) task(r *http.Request, job string, payload json.RawMessage) (t pimp.Task, _ error) {
	var q request
	bad := json.Unmarshal(payload, &q)
	scope := token.Read
	secret := pimp.Bearer(r)
	var run func(context.Context, io.Writer) error
	// answerJSON makes the job's output the JSON of f's result.
	answerJSON := func(f func(context.Context) (any, error)) {
		t.Metadata = pimp.Metadata{ContentType: "application/json", ContentEncoding: pimp.Identity}
		run = func(ctx context.Context, w io.Writer) error {
			v, err := f(ctx)
			if err != nil {
				return err
			}
			return json.NewEncoder(w).Encode(v)
		}
	}
	switch q.Op {
	case "manifest":
		answerJSON(func(ctx context.Context) (any, error) { return s.manifest(ctx, secret, q) })
	case "read":
		run = func(ctx context.Context, w io.Writer) error { return s.read(ctx, secret, q, w) }
	case "push":
		scope = token.Write
		answerJSON(func(ctx context.Context) (any, error) { return s.beginUpload(ctx, secret, job, q) })
	case "append", "finish", "abort":
		scope = token.Write
		answerJSON(func(ctx context.Context) (any, error) { return s.continueUpload(ctx, secret, q) })
	default:
		bad = errors.New("op is manifest, read, push, append, finish or abort")
	}
	if q.Offset < 0 || q.Length < 0 || q.Length > maxRange {
		bad = fmt.Errorf("offset is 0 or more, and length at most %d", maxRange)
	}
	if err := s.admit(r, scope); err != nil {
		return t, err
	}
	if bad != nil {
		return t, &pimp.StatusError{Status: http.StatusBadRequest, Message: "bad payload: " + bad.Error()}
	}
	if q.Gzip {
		t.Metadata.Compression = pimp.Gzip
	}
	t.Run = func(ctx context.Context, w io.Writer) error {
		granted, _, err := s.tokens.Authorize(ctx, secret, scope)
		if err != nil {
			return err
		}
		err = run(granted, w)
		if err != nil && granted.Err() != nil {
			return context.Cause(granted)
		}
		return err
	}
	return t, nil
}
