package doors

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

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pimp"
)

const (
	// pimpMaxRange fits a job of 50 MiB, in base64.
	pimpMaxRange = 32 << 20
	// pimpReading bounds the bytes that all running jobs may be fetching ahead.
	pimpReading = 64 << 20
	// pimpLinger keeps a bundle open for the next range, if its job is not deleted.
	pimpLinger   = 10 * time.Second
	pimpMaxOpen  = 64 // bundles, and uploads
	pimpMaxConns = 512
)

func pimpDoor() ferry {
	return ferry{protocol{name: "pimp", serve: servePimp, push: pushWith(pimpCarry)}, pimpPull}
}

// pimpRequest is a trigger's payload. docs/pimp.md lists the operations.
type pimpRequest struct {
	Op string `json:"op"`
	order
	CID    string `json:"cid,omitempty"`
	Offset int64  `json:"offset,omitempty"`
	Length int64  `json:"length,omitempty"`
	Gzip   bool   `json:"gzip,omitempty"`
	From   string `json:"from,omitempty"`
	Upload string `json:"upload,omitempty"`
}

type pimpServer struct {
	*Doors
	ctx     context.Context
	stop    context.CancelFunc
	store   *pimpStore
	buffer  *pimp.Buffer
	sender  *pimp.Sender
	http    *http.Server
	reading *semaphore.Weighted
	work    sync.WaitGroup

	open    sync.Mutex
	bundles map[string]*pimpBundle
	uploads map[string]*pimpUpload
}

func servePimp(p post) (_ io.Closer, err error) {
	s := &pimpServer{Doors: p.Doors, reading: semaphore.NewWeighted(pimpReading), bundles: map[string]*pimpBundle{}, uploads: map[string]*pimpUpload{}}
	if s.store, err = openPimpStore(filepath.Join(p.node.Repo(), "pimp")); err != nil {
		return nil, err
	}
	if s.buffer, err = pimp.NewBuffer(s.store, func(r *http.Request) error { return s.admit(r, Read) }, pimp.Config{}); err != nil {
		return nil, errors.Join(err, s.store.Close())
	}
	s.ctx, s.stop = context.WithCancel(context.Background())
	s.sender = &pimp.Sender{Accept: s.task, Buffer: s.buffer}
	routes := http.NewServeMux()
	routes.Handle("/pimp/", s.buffer)
	routes.Handle("/trigger", s.sender)
	s.http = &http.Server{
		Handler: routes, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(p.log.Handler(), slog.LevelDebug),
	}
	s.work.Go(func() { _ = s.http.Serve(tls.NewListener(netutil.LimitListener(p.listener, pimpMaxConns), p.tls)) })
	return s, nil
}

func (s *pimpServer) Close() error {
	err := s.http.Close()
	s.sender.Close()
	s.stop()
	s.work.Wait()
	s.buffer.Close()
	return errors.Join(err, s.store.Close())
}

func (s *pimpServer) admit(r *http.Request, scope Scope) error {
	_, _, err := s.authorize(r.Context(), pimp.Bearer(r), scope)
	if errors.Is(err, errRefused) {
		return &pimp.StatusError{Status: http.StatusUnauthorized, Message: err.Error()}
	}
	return err
}

func (s *pimpServer) task(r *http.Request, job string, payload json.RawMessage) (t pimp.Task, _ error) {
	var q pimpRequest
	bad, scope, secret := json.Unmarshal(payload, &q), Read, pimp.Bearer(r)
	var run func(context.Context, io.Writer) error
	answer := func(f func(context.Context) (any, error)) {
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
		answer(func(ctx context.Context) (any, error) { return s.manifest(ctx, secret, q) })
	case "read":
		run = func(ctx context.Context, w io.Writer) error { return s.read(ctx, secret, q, w) }
	case "push":
		scope = Write
		answer(func(ctx context.Context) (any, error) { return s.beginUpload(ctx, secret, job, q) })
	case "append", "finish", "abort":
		scope = Write
		answer(func(ctx context.Context) (any, error) { return s.continueUpload(ctx, secret, q) })
	default:
		bad = errors.New("op is manifest, read, push, append, finish or abort")
	}
	if q.Offset < 0 || q.Length < 0 || q.Length > pimpMaxRange {
		bad = fmt.Errorf("offset is 0 or more, and length at most %d", pimpMaxRange)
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
		granted, _, err := s.authorize(ctx, secret, scope)
		if err != nil {
			return err
		}
		if err = run(granted, w); err != nil && granted.Err() != nil {
			return context.Cause(granted)
		}
		return err
	}
	return t, nil
}

// pimpBundle is shared by one token's jobs for one order, so that a long pull lists
// its content once. It closes when the last of them lets go.
type pimpBundle struct {
	key   string
	open  func() (*node.Bundle, error)
	stop  context.CancelFunc
	users int
}

// withBundle calls use, and holds the bundle until ctx ends or pimpLinger has passed.
func (s *pimpServer) withBundle(ctx context.Context, secret string, q pimpRequest, use func(*node.Bundle) error) error {
	key := fmt.Sprintf("%q %q %q %t", tokenKey(secret), q.Ref, q.Tensors, q.Split)
	s.open.Lock()
	b := s.bundles[key]
	if b == nil {
		if len(s.bundles) >= pimpMaxOpen {
			s.open.Unlock()
			return fmt.Errorf("the door has %d pulls open, which is its limit", pimpMaxOpen)
		}
		alive, stop := context.WithCancel(s.ctx)
		b = &pimpBundle{key: key, stop: stop, open: sync.OnceValues(func() (*node.Bundle, error) { return s.offer(alive, q.order) })}
		s.bundles[key] = b
	}
	b.users++
	s.open.Unlock()

	held, release := context.WithCancel(ctx)
	s.work.Go(func() {
		<-held.Done()
		s.letGo(b)
	})
	bundle, err := b.open()
	if err == nil && q.CID != "" && q.CID != bundle.CID {
		err = fmt.Errorf("%s is now %s, and no longer %s", q.Ref, bundle.CID, q.CID)
	} else if err == nil {
		err = use(bundle)
	}
	if err == nil {
		time.AfterFunc(pimpLinger, release)
		return nil
	}
	s.open.Lock()
	defer s.open.Unlock()
	s.forget(b) // a bundle is of no use after a failed read
	release()
	return err
}

func (s *pimpServer) forget(b *pimpBundle) {
	if s.bundles[b.key] == b {
		delete(s.bundles, b.key)
	}
}

func (s *pimpServer) letGo(b *pimpBundle) {
	s.open.Lock()
	b.users--
	last := b.users == 0
	if last {
		s.forget(b)
	}
	s.open.Unlock()
	if last {
		// One that is still opening has to be interrupted; an open one ends in good order.
		interrupt := time.AfterFunc(100*time.Millisecond, b.stop)
		if bundle, err := b.open(); err == nil {
			_ = bundle.Close()
		}
		interrupt.Stop()
		b.stop()
	}
}

func (s *pimpServer) manifest(ctx context.Context, secret string, q pimpRequest) (m node.Manifest, err error) {
	err = s.withBundle(ctx, secret, q, func(b *node.Bundle) error { m = b.Manifest; return nil })
	return m, err
}

func (s *pimpServer) read(ctx context.Context, secret string, q pimpRequest, w io.Writer) error {
	return s.withBundle(ctx, secret, q, func(b *node.Bundle) error {
		length := b.Size - q.Offset
		if q.Length > 0 {
			length = min(length, q.Length)
		}
		if length < 0 || length > pimpMaxRange {
			return fmt.Errorf("the content has %d bytes; ask for it by offset and length, at most %d at a time", b.Size, pimpMaxRange)
		}
		if err := s.reading.Acquire(ctx, length); err != nil {
			return err
		}
		defer s.reading.Release(length)
		r := b.Range(q.Offset, length)
		defer r.Close()
		_, err := io.Copy(w, r)
		return err
	})
}
