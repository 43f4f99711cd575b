package pipedoor

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"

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
	return func(t *testing.T) T { t.Helper(); check(t, err); return v }
}

func noise(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

var trusting = &tls.Config{InsecureSkipVerify: true}

type lockedLog struct {
	mu sync.Mutex
	bytes.Buffer
}

func (l *lockedLog) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.Buffer.Write(p)
}

// site is a node with a door, which can be restarted on the same port.
type site struct {
	*Door
	t             *testing.T
	repo, address string
	cfg           Config
	log           lockedLog
	revoke        context.CancelCauseFunc
	stop          func()
}

func newSite(t *testing.T, cfg Config) *site {
	s := &site{t: t, repo: t.TempDir(), address: "127.0.0.1:0", cfg: cfg}
	s.start()
	t.Cleanup(func() { s.stop() })
	return s
}

func (s *site) openNode() *node.Node {
	log := slog.New(slog.NewTextHandler(&s.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return must(node.New(node.Config{Repo: s.repo, Network: node.Private, Offline: true, Log: log}))(s.t)
}

func (s *site) start() {
	t, cfg := s.t, s.cfg
	socket := must(net.ListenPacket("udp", s.address))(t)
	s.address = socket.LocalAddr().String()
	public, private, _ := ed25519.GenerateKey(nil)
	der := must(x509.CreateCertificate(rand.NewChaCha8([32]byte{}), &x509.Certificate{}, &x509.Certificate{}, public, private))(t)
	cfg.TLS = &tls.Config{Certificates: []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}}
	cfg.Node, cfg.Authority = s.openNode(), "node:1"
	cfg.Index = NewIndex(cfg.Node.Blockstore())
	var valid context.Context
	valid, s.revoke = context.WithCancelCause(context.Background())
	cfg.Authorize = func(context.Context, string) (context.Context, string, error) { return valid, "owner", nil }
	door := must(Open(socket, cfg))(t)
	s.Door = door
	s.stop = sync.OnceFunc(func() { check(t, errors.Join(door.Close(), socket.Close(), cfg.Node.Close())) })
}

func (s *site) push(ctx context.Context, path string, cfg PushConfig) (Pushed, error) {
	cfg.Address, cfg.Token, cfg.TLS = s.address, "token", trusting
	if cfg.Profile == "" {
		cfg.Profile = model.TensorV1
	}
	if cfg.Progress == nil {
		cfg.Progress = func(node.Progress) {}
	}
	return Push(ctx, path, cfg)
}

func (s *site) send(doc pipestream.Part) (string, error) {
	c := must(pipestream.Dial(s.t.Context(), s.address, pipestream.ClientConfig{TLS: trusting, Token: "token", Session: "s"}))(s.t)
	defer c.Close()
	o, err := c.Send(s.t.Context(), doc)
	return string(o.Result), err
}

func (s *site) cat(ref string) []byte {
	s.t.Helper()
	f := must(s.Node.Open(s.t.Context(), ref, node.FetchOptions{}))(s.t)
	defer f.Close()
	return must(io.ReadAll(f))(s.t)
}

func (s *site) collect() node.Collected { s.t.Helper(); return must(s.Node.GC(s.t.Context()))(s.t) }

// wantWhole checks that the pins have all their blocks in the repo.
func (s *site) wantWhole(pins int) {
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

func (s *site) wantNoRecords(prefixes ...string) {
	s.t.Helper()
	for _, prefix := range prefixes {
		if keys := must(s.store.MetaKeys(prefix))(s.t); len(keys) > 0 {
			s.t.Errorf("the store still has %q", keys)
		}
	}
}

func (s *site) find(match string) (found []Entity) {
	s.t.Helper()
	must(s.Index.Find(s.t.Context(), Query{Match: match}, func(e Entity) { found = append(found, e) }))(s.t)
	return found
}

func writeFiles(t *testing.T, files map[string][]byte) string {
	dir := t.TempDir()
	for name, data := range files {
		path := filepath.Join(dir, name)
		check(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, data, 0o644)))
	}
	return dir
}

func imported(t *testing.T, path string, profile model.Profile) model.Imported {
	return must(model.Import(t.Context(), path, func(model.Block) error { return nil }, model.ImportOptions{Profile: profile}))(t)
}
