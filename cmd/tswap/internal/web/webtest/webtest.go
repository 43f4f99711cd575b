// Package webtest runs an HTTP handler for a test, on a node that holds nothing and
// whose one peer holds a model.
package webtest

import (
	"bytes"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/tensorswap"
)

const (
	// Script is the content of the model's file "sub dir/page.html".
	Script = "<html><script>alert(1)</script>"
	// Nowhere is a CID that neither node holds.
	Nowhere = "bafybeigdyrzt5sfp7udm7hu76uh7y26nf3efuylqabf3oclgtqy55fbzdi"
)

// Must returns v, and panics on an error.
func Must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Fixture is a running handler and its two nodes.
type Fixture struct {
	Seeder, Node *node.Node
	// Root is the CID of a folder with "model.safetensors", whose bytes are Model,
	// "empty" and "sub dir/page.html".
	Root  string
	Model []byte

	t   *testing.T
	url string
}

// New serves what handler returns for the fixture's Node, until the test ends.
func New(t *testing.T, handler func(*node.Node) http.Handler) *Fixture {
	var model bytes.Buffer
	Must(0, synth.Stream(&model, synth.Spec{Size: 3 << 20}))
	dir := t.TempDir()
	Must(0, os.Mkdir(filepath.Join(dir, "sub dir"), 0o755))
	for name, data := range map[string][]byte{"model.safetensors": model.Bytes(), "empty": {}, "sub dir/page.html": []byte(Script)} {
		Must(0, os.WriteFile(filepath.Join(dir, name), data, 0o644))
	}
	f := &Fixture{t: t, Model: model.Bytes(), Seeder: startNode(t)}
	f.Root = Must(f.Seeder.Add(t.Context(), dir, node.AddOptions{})).CID
	f.Node = startNode(t, f.Seeder.Addrs()...)
	server := httptest.NewServer(handler(f.Node))
	t.Cleanup(server.Close)
	f.url = server.URL
	return f
}

func startNode(t *testing.T, peers ...string) *node.Node {
	n := Must(node.New(node.Config{
		Repo: t.TempDir(), Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Peers: peers,
		Compression: tensorswap.CompressOn, DownloadLimit: 1 << 30,
	}))
	t.Cleanup(func() { _ = n.Close() })
	return n
}

// Ask makes a request, "METHOD PATH[ BODY]", in which ROOT stands for f.Root. header
// holds names and values in turn. The test fails unless the answer has that status.
func (f *Fixture) Ask(status int, request string, header ...string) (http.Header, string) {
	f.t.Helper()
	method, rest, _ := strings.Cut(strings.ReplaceAll(request, "ROOT", f.Root), " ")
	path, payload, _ := strings.Cut(rest, " ")
	req := Must(http.NewRequestWithContext(f.t.Context(), method, f.url+path, strings.NewReader(payload)))
	for i := 0; i < len(header); i += 2 {
		req.Header.Set(header[i], header[i+1])
	}
	req.Host = req.Header.Get("Host")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		f.t.Fatal(err)
	}
	defer resp.Body.Close()
	body := string(Must(io.ReadAll(resp.Body)))
	if resp.StatusCode != status {
		f.t.Errorf("%s: %s, want %d: %.200s", request, resp.Status, status, body)
	}
	return resp.Header, body
}
