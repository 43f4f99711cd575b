// Package doortest runs one door for a test, on a node that holds nothing and has one
// peer, the origin, from which it fetches.
package doortest

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

// SlowOrigin is an upload limit under which a pull of tens of MiB cannot end soon.
const SlowOrigin = 1 << 20

// Door is an open door on a node.
type Door struct {
	URL    string
	Tokens *token.Store
	Close  func() error
}

// Opener opens a door on a node, on loopback.
type Opener func(*node.Node) (Door, error)

// Serving returns the Opener for one protocol's server.
func Serving(scheme string, udp bool, serve func(*endpoint.Listener, *node.Node, *token.Store) (io.Closer, error)) Opener {
	return func(n *node.Node) (Door, error) {
		cert, err := endpoint.LoadCertificate(n.Repo(), "", "", "")
		if err != nil {
			return Door{}, err
		}
		l, err := endpoint.Listen(endpoint.Config{Scheme: scheme, UDP: udp, Address: "127.0.0.1:0", Certificate: cert})
		if err != nil {
			return Door{}, err
		}
		tokens := token.NewStore(n.Blockstore())
		server, err := serve(l, n, tokens)
		if err != nil {
			_ = l.Close()
			return Door{}, err
		}
		return Door{URL: l.URL, Tokens: tokens, Close: func() error {
			defer l.Close()
			return server.Close()
		}}, nil
	}
}

// Fixture is a door, its node and that node's origin. All close when the test ends.
type Fixture struct {
	*testing.T
	Door
	Origin, Node *node.Node
	// ReadToken and WriteToken are the secrets of a token of each scope.
	ReadToken, WriteToken string

	open Opener
}

// New starts both nodes and opens the door. originLimit is the origin's upload limit
// in bytes a second, or 0 for none.
func New(t *testing.T, open Opener, originLimit int64) *Fixture {
	f := &Fixture{T: t, open: open}
	f.Origin = f.startNode(node.Config{UploadLimit: originLimit})
	f.Node = f.startNode(node.Config{Peers: f.Origin.Addrs()})
	f.openDoor()
	t.Cleanup(func() { f.Check(f.Close()) })
	f.ReadToken = f.NewToken(token.Read)
	f.WriteToken = f.NewToken(token.Write)
	return f
}

func (f *Fixture) startNode(cfg node.Config) *node.Node {
	cfg.Repo = f.TempDir()
	cfg.Network = node.Private
	cfg.Listen = []string{"/ip4/127.0.0.1/tcp/0"}
	cfg.Compression = tensorswap.CompressOff
	n, err := node.New(cfg)
	f.Check(err)
	f.Cleanup(func() { f.Check(n.Close()) })
	return n
}

func (f *Fixture) openDoor() {
	door, err := f.open(f.Node)
	f.Check(err)
	f.Door = door
}

// Restart closes the door and opens it again, at a new URL.
func (f *Fixture) Restart() {
	f.Check(f.Close())
	f.openDoor()
}

// Check ends the test if err is not nil.
func (f *Fixture) Check(err error) {
	f.Helper()
	if err != nil {
		f.Fatal(err)
	}
}

// WantError fails the test unless err's message contains text.
func (f *Fixture) WantError(err error, text string) {
	f.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		f.Errorf("got %v, want an error with %q", err, text)
	}
}

// NewToken makes a token and returns its secret.
func (f *Fixture) NewToken(scope token.Scope) string {
	issued, err := f.Tokens.Create(scope, "")
	f.Check(err)
	return issued.Secret
}

// Remote returns the door as a client with that token sees it.
func (f *Fixture) Remote(secret string) endpoint.Remote {
	remote, err := endpoint.ParseRemote(f.URL, secret, func(string) error { return nil })
	f.Check(err)
	return remote
}

// Folder writes a model of that size among other files, and returns their folder.
func (f *Fixture) Folder(size int64) string {
	dir := f.TempDir()
	f.Check(os.MkdirAll(filepath.Join(dir, "sub dir", "empty folder"), 0o755))
	f.Check(synth.Write(filepath.Join(dir, "model.safetensors"), synth.Spec{Size: size}))
	f.Check(os.WriteFile(filepath.Join(dir, "sub dir", "模型.json"), []byte("{}"), 0o644))
	f.Check(os.WriteFile(filepath.Join(dir, "empty"), nil, 0o644))
	f.Check(os.WriteFile(filepath.Join(dir, ".hidden"), []byte("left out"), 0o644))
	return dir
}

// Share adds path to the origin, and returns its CID.
func (f *Fixture) Share(path string, profile model.Profile) string {
	added, err := f.Origin.Add(f.Context(), path, node.AddOptions{InPlace: true, Profile: profile})
	f.Check(err)
	return added.CID
}

// Until polls until happened is true. It ends the test after two minutes.
func (f *Fixture) Until(what string, happened func() bool) {
	f.Helper()
	deadline := time.Now().Add(2 * time.Minute)
	for !happened() {
		if time.Now().After(deadline) {
			f.Fatalf("gave up waiting until %s; the sessions are %+v", what, f.Node.Sessions())
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// Fetching reports whether the door's node has a fetch running.
func (f *Fixture) Fetching() bool {
	return slices.ContainsFunc(f.Node.Sessions(), func(s session.Info) bool { return s.State == session.Active })
}
