package pipestream

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/pipestream"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

type lockedLog struct {
	mu sync.Mutex
	bytes.Buffer
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.Buffer.Write(p)
}

// fixture is a node with a door, which can be restarted on the same port.
type fixture struct {
	*server
	remote        endpoint.Remote
	t             *testing.T
	repo, address string
	cfg           Config
	log           lockedLog
	revoke        context.CancelCauseFunc
	stop          func()
}

func newFixture(t *testing.T, cfg Config) *fixture {
	s := &fixture{t: t, repo: t.TempDir(), address: "127.0.0.1:0", cfg: cfg}
	s.start()
	t.Cleanup(func() { s.stop() })
	return s
}

func (s *fixture) openNode() *node.Node {
	log := slog.New(slog.NewTextHandler(&s.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return must(node.New(node.Config{Repo: s.repo, Network: node.Private, Offline: true, Log: log}))(s.t)
}

func (s *fixture) start() {
	t := s.t
	cfg := s.cfg
	cfg.Node = s.openNode()
	cfg.Authority = "node:1"
	cert := must(endpoint.LoadCertificate(s.repo, "", "", ""))(t)
	socket := must(endpoint.Listen(endpoint.Config{Scheme: "pipestream", UDP: true, Address: s.address, Certificate: cert}))(t)
	s.remote = must(endpoint.ParseRemote(socket.URL, "token", func(string) error { return nil }))(t)
	s.address = s.remote.Address
	cfg.TLS = socket.TLS
	cfg.Index = NewIndex(cfg.Node.Blockstore())
	var valid context.Context
	valid, s.revoke = context.WithCancelCause(context.Background())
	cfg.Authorize = func(context.Context, string) (context.Context, string, error) { return valid, "owner", nil }
	door := must(Serve(socket.UDP, cfg))(t)
	s.server = door.(*server)
	s.stop = sync.OnceFunc(func() {
		doorErr := door.Close()
		socketErr := socket.Close()
		nodeErr := cfg.Node.Close()
		check(t, errors.Join(doorErr, socketErr, nodeErr))
	})
}

func (s *fixture) push(ctx context.Context, path string, cfg transfer.PushOptions) (transfer.Pushed, error) {

	if cfg.Profile == "" {
		cfg.Profile = model.TensorV1
	}
	if cfg.Progress == nil {
		cfg.Progress = func(node.Progress) {}
	}
	return Push(ctx, s.remote, path, cfg)
}

func (s *fixture) send(doc pipestream.Part) (string, error) {
	c := must(pipestream.Dial(s.t.Context(), s.address, pipestream.ClientConfig{TLS: s.remote.TLSConfig(), Token: "token", Session: "s"}))(s.t)
	defer c.Close()
	o, err := c.Send(s.t.Context(), doc)
	return string(o.Result), err
}

func (s *fixture) cat(ref string) []byte {
	s.t.Helper()
	f := must(s.Node.Open(s.t.Context(), ref, node.FetchOptions{}))(s.t)
	defer f.Close()
	return must(io.ReadAll(f))(s.t)
}

func (s *fixture) collect() node.Collected {
	s.t.Helper()
	return must(s.Node.GC(s.t.Context()))(s.t)
}

// wantWhole checks that the pins have all their blocks in the repo.
func (s *fixture) wantWhole(pins int) {
	s.t.Helper()
	s.collect()
	got := must(s.Node.CheckPins(s.t.Context()))(s.t)
	for _, p := range got {
		if p.Problem != "" || p.InPlace {
			s.t.Errorf("the pin is %+v", p)
		}
	}
	if len(got) != pins {
		s.t.Errorf("there are %d pins, not %d", len(got), pins)
	}
}

func (s *fixture) wantNoRecords(prefixes ...string) {
	s.t.Helper()
	for _, prefix := range prefixes {
		if keys := must(s.store.MetaKeys(prefix))(s.t); len(keys) > 0 {
			s.t.Errorf("the store still has %q", keys)
		}
	}
}

func (s *fixture) find(match string) (found []Entity) {
	s.t.Helper()
	must(s.Index.Find(s.t.Context(), Query{Match: match}, func(e Entity) { found = append(found, e) }))(s.t)
	return found
}

func writeFiles(t *testing.T, files map[string][]byte) string {
	dir := t.TempDir()
	for name, data := range files {
		path := filepath.Join(dir, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, os.WriteFile(path, data, 0o644))
	}
	return dir
}

func imported(t *testing.T, path string, profile model.Profile) model.Imported {
	return must(model.Import(t.Context(), path, func(model.Block) error { return nil }, model.ImportOptions{Profile: profile}))(t)
}
