package node_test

import (
	"bytes"
	"context"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/tensorswap"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

// Every test closes its nodes, so a goroutine that outlives them all, and any
// stream that it holds, is a leak.
func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreCurrent()) }

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// newNode starts a private node on loopback. Compression is off unless a test is
// about it, so that byte counts are plain.
func newNode(t testing.TB, adjust ...func(*node.Config)) *node.Node {
	t.Helper()
	cfg := node.Config{
		Repo: t.TempDir(), Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0"},
		Compression: tensorswap.CompressOff,
	}
	for _, f := range adjust {
		f(&cfg)
	}
	n, err := node.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := n.Close(); err != nil {
			t.Error(err)
		}
	})
	return n
}

type addressed interface{ Addrs() []string }

func from(peers ...addressed) (o node.FetchOptions) {
	for _, p := range peers {
		o.From = append(o.From, p.Addrs()...)
	}
	return o
}

func random(seed uint64, size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(b)
	return b
}

func weights(spec synth.Spec) []byte {
	var b bytes.Buffer
	if err := synth.Stream(&b, spec); err != nil {
		panic(err)
	}
	return b.Bytes()
}

func bytesTensor(name string, data []byte) synth.Tensor {
	return synth.Tensor{Name: name, DType: "U8", Shape: []int64{int64(len(data))}, Data: data}
}

// tree is files by slash path. The path "" stands for a lone file.
type tree map[string][]byte

func (files tree) write(t testing.TB) string {
	t.Helper()
	root := filepath.Join(t.TempDir(), "source")
	for name, data := range files {
		path := filepath.Join(root, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, data, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return root
}

func (files tree) size() (total int64) {
	for _, data := range files {
		total += int64(len(data))
	}
	return total
}

func readTree(t testing.TB, root string) tree {
	t.Helper()
	files := tree{}
	err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err == nil && d.Type().IsRegular() {
			files[filepath.ToSlash(strings.TrimLeft(path[len(root):], `/\`))], err = os.ReadFile(path)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	return files
}

func (files tree) check(t testing.TB, root string) {
	t.Helper()
	got := readTree(t, root)
	for name, data := range files {
		if have, ok := got[name]; !ok || !bytes.Equal(have, data) {
			t.Fatalf("%q: got %d bytes (present: %v) that differ from the %d wanted", name, len(have), ok, len(data))
		}
	}
	if len(got) != len(files) {
		t.Fatalf("%d files, want %d", len(got), len(files))
	}
}

func share(t testing.TB, n *node.Node, files tree) string {
	t.Helper()
	added, err := n.Add(t.Context(), files.write(t), node.AddOptions{InPlace: true})
	if err != nil {
		t.Fatal(err)
	}
	return added.CID
}

// get fetches into a new place unless o names one.
func get(t testing.TB, n *node.Node, ref string, o node.GetOptions) node.Got {
	t.Helper()
	return startGet(t.Context(), t, n, ref, o).ok(t)
}

type running struct {
	done chan struct{}
	got  node.Got
	err  error
}

func startGet(ctx context.Context, t testing.TB, n *node.Node, ref string, o node.GetOptions) *running {
	if o.Output == "" && o.Dir == "" {
		o.Output = filepath.Join(t.TempDir(), "out")
	}
	r := &running{done: make(chan struct{})}
	go func() {
		defer close(r.done)
		r.got, r.err = n.Get(ctx, ref, o)
	}()
	return r
}

func (r *running) ok(t testing.TB) node.Got {
	t.Helper()
	<-r.done
	if r.err != nil {
		t.Fatal(r.err)
	}
	return r.got
}

// fails waits for an error that contains each of the texts.
func (r *running) fails(t testing.TB, texts ...string) error {
	t.Helper()
	<-r.done
	wantError(t, r.err, texts...)
	return r.err
}

func wantError(t testing.TB, err error, texts ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error; want one with %q", texts)
	}
	for _, text := range texts {
		if !strings.Contains(err.Error(), text) || strings.Contains(err.Error(), "\n") {
			t.Fatalf("got the error %q; want one line with %q", err, text)
		}
	}
}

// eventually waits for something that no event announces.
func eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !happened(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func peerOf(n *node.Node, id string) node.Peer {
	for _, p := range n.Peers() {
		if p.ID == id {
			return p
		}
	}
	return node.Peer{}
}

func bytesFrom(got node.Got, id string) int64 {
	for _, p := range got.Peers {
		if p.ID == id {
			return p.Bytes
		}
	}
	return 0
}

// blocksReceived returns how many blocks the node's running sessions have had.
func blocksReceived(n *node.Node) (total int) {
	for _, s := range n.Sessions() {
		if s.Ended.IsZero() {
			total += s.BlocksReceived
		}
	}
	return total
}
