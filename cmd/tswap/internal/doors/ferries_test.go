package doors

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
	"github.com/tensorswap/tswap/tensorswap"
)

// crossing is one door, on a node that holds nothing and has one peer.
type crossing struct {
	*testing.T
	ferry        ferry
	origin, node *node.Node
	doors        *Doors
	shut         func() error
	url          string
	read, write  string // tokens
}

func (c *crossing) check(err error) {
	c.Helper()
	if err != nil {
		c.Fatal(err)
	}
}

func (c *crossing) start(cfg node.Config) *node.Node {
	cfg.Repo, cfg.Network, cfg.Listen, cfg.Compression = c.TempDir(), node.Private, []string{"/ip4/127.0.0.1/tcp/0"}, tensorswap.CompressOff
	n, err := node.New(cfg)
	c.check(err)
	c.Cleanup(func() { c.check(n.Close()) })
	return n
}

func newCrossing(t *testing.T, f ferry, originLimit int64) *crossing {
	c := &crossing{T: t, ferry: f}
	c.origin = c.start(node.Config{UploadLimit: originLimit})
	c.node = c.start(node.Config{Peers: c.origin.Addrs()})
	var err error
	c.doors, err = Open(c.node, Config{Serve: []string{f.name + "=127.0.0.1:0"}})
	c.check(err)
	c.shut = sync.OnceValue(c.doors.Close)
	t.Cleanup(func() { c.check(c.shut()) })
	c.url, c.read, c.write = c.doors.Endpoints()[f.name], c.token(Read), c.token(Write)
	return c
}

func (c *crossing) token(scope Scope) string {
	token, err := c.doors.CreateToken(scope, "")
	c.check(err)
	return token.Secret
}

// folder writes a model of that size among other files.
func (c *crossing) folder(size int64) string {
	dir := c.TempDir()
	c.check(errors.Join(
		os.MkdirAll(filepath.Join(dir, "sub dir", "empty folder"), 0o755),
		synth.Write(filepath.Join(dir, "model.safetensors"), synth.Spec{Size: size}),
		os.WriteFile(filepath.Join(dir, "sub dir", "模型.json"), []byte("{}"), 0o644),
		os.WriteFile(filepath.Join(dir, "empty"), nil, 0o644),
		os.WriteFile(filepath.Join(dir, ".hidden"), []byte("left out"), 0o644),
	))
	return dir
}

func (c *crossing) share(path string, profile model.Profile) string {
	added, err := c.origin.Add(c.Context(), path, node.AddOptions{InPlace: true, Profile: profile})
	c.check(err)
	return added.CID
}

func (c *crossing) contents(root string) map[string]string {
	all := make(map[string]string)
	c.check(filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		data := []byte("a folder")
		if err == nil && !d.IsDir() {
			data, err = os.ReadFile(path)
		}
		all[path[len(root):]] = string(data)
		return err
	}))
	return all
}

func (c *crossing) pull(ctx context.Context, ref, token string, tensors ...string) (dir string, _ error) {
	dir = c.TempDir()
	_, err := Pull(ctx, c.url, ref, PullOptions{Token: token, Output: filepath.Join(dir, "out"), Tensors: tensors, Timeout: time.Minute})
	return dir, err
}

func (c *crossing) push(path, token string) (Pushed, error) {
	return Push(c.Context(), path, c.url, PushOptions{Token: token, Timeout: time.Minute, Name: "pushed"})
}

func (c *crossing) until(what string, happened func() bool) {
	c.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !happened(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			c.Fatalf("gave up waiting until %s; the sessions are %+v", what, c.node.Sessions())
		}
	}
}

func (c *crossing) fetching() bool {
	return slices.ContainsFunc(c.node.Sessions(), func(s session.Info) bool { return s.State == session.Active })
}

// interrupt starts a pull that cannot finish soon, and calls strike once it is under way.
func (c *crossing) interrupt(strike func(cancel func())) {
	root := c.share(c.folder(32<<20), model.TensorV1)
	ctx, cancel := context.WithCancel(c.Context())
	defer cancel()
	var dir string
	failed := make(chan error)
	go func() {
		var err error
		dir, err = c.pull(ctx, root, c.read)
		failed <- err
	}()
	c.until("it is under way", func() bool { return c.node.Traffic().BytesReceived > 1<<20 && c.fetching() })
	strike(cancel)
	if err := <-failed; err == nil || len(c.contents(dir)) > 1 {
		c.Errorf("the pull ended with %v, and left %d files", err, len(c.contents(dir))-1)
	}
	c.until("the fetch behind it stops", func() bool { return !c.fetching() })
}

const slowOrigin = 1 << 20

var ferryCases = map[string]struct {
	originLimit int64
	run         func(*crossing)
}{
	"a pull gives what get gives": {run: func(c *crossing) {
		source := c.folder(2 << 20)
		for _, profile := range []model.Profile{model.TensorV1, model.UnixFSV0} {
			root := c.share(source, profile)
			for _, o := range []order{{Ref: root}, {Ref: root + "/model.safetensors"}, {Ref: root + "/empty"}, {Ref: root, Tensors: []string{"*.1[0-3].*"}}} {
				got, err := c.origin.Get(c.Context(), o.Ref, node.GetOptions{Output: filepath.Join(c.TempDir(), "out"), Tensors: o.Tensors})
				c.check(err)
				dir, err := c.pull(c.Context(), o.Ref, c.read, o.Tensors...)
				if c.check(err); !reflect.DeepEqual(c.contents(dir), c.contents(filepath.Dir(got.Path))) {
					c.Errorf("%+v differs under %s", o, profile)
				}
			}
			if _, err := c.pull(c.Context(), root+"/nope", c.read); err == nil || !strings.Contains(err.Error(), `has no "nope"`) {
				c.Errorf("a wrong path: %v", err)
			}
		}
	}},

	"a push gives the CID that add gives": {run: func(c *crossing) {
		source := c.folder(2 << 20)
		for _, path := range []string{source, filepath.Join(source, "model.safetensors"), filepath.Join(source, "empty")} {
			pushed, err := c.push(path, c.write)
			c.check(err)
			pin, err := c.node.PinNamed("pushed")
			if want := c.share(path, model.TensorV1); err != nil || pushed.CID != want || pin.CID != want {
				c.Errorf("%s: pushed %s and pinned %s, want %s: %v", path, pushed.CID, pin.CID, want, err)
			}
		}
		if left, _ := filepath.Glob(filepath.Join(c.node.Repo(), "spool", "door-*")); len(left) > 0 {
			c.Errorf("left %v", left)
		}
	}},

	"a slow reader holds the fetch back": {run: func(c *crossing) {
		const size = 160 << 20
		path := filepath.Join(c.TempDir(), "zeros")
		c.check(errors.Join(os.WriteFile(path, nil, 0o644), os.Truncate(path, size)))
		from, err := parseRemote(c.url, c.read)
		c.check(err)
		_, stream, err := c.ferry.pull(c.Context(), from, order{Ref: c.share(path, model.TensorV1)})
		c.check(err)
		defer stream.Close()
		_, err = io.ReadFull(stream, make([]byte, 1))
		c.check(err)
		ahead := func() (done int64) {
			for _, s := range c.node.Sessions() {
				done += s.Done
			}
			return done
		}
		for before := int64(-1); before != ahead(); time.Sleep(500 * time.Millisecond) {
			before = ahead()
		}
		if done := ahead(); done == 0 || done > size*3/4 {
			c.Errorf("with one byte read, %d MiB of %d have been fetched", done>>20, size>>20)
		}
	}},

	"a cancelled pull stops the fetch": {slowOrigin, func(c *crossing) {
		c.interrupt(func(cancel func()) { cancel() })
	}},

	"a fetch that fails is never a short file": {slowOrigin, func(c *crossing) {
		c.interrupt(func(func()) {
			for _, s := range c.node.Sessions() {
				_ = c.node.CancelSession(s.ID)
			}
		})
	}},

	"a revoked token ends its pull": {slowOrigin, func(c *crossing) {
		c.interrupt(func(func()) {
			_, err := c.doors.RevokeToken(c.read)
			c.check(err)
		})
	}},

	"a push that breaks off or changes pins nothing": {run: func(c *crossing) {
		to, err := parseRemote(c.url, c.write)
		c.check(err)
		for name, change := range map[string]func(path string) error{
			"cut":     func(path string) error { return os.Truncate(path, 20<<20) },
			"changed": func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte{1}, 24<<20), 0o644) },
		} {
			path := filepath.Join(c.TempDir(), "file")
			c.check(os.WriteFile(path, make([]byte, 24<<20), 0o644))
			var once sync.Once
			_, err := c.ferry.push(c.Context(), to, path, PushOptions{Profile: model.TensorV1, Timeout: time.Minute, Progress: func(node.Progress) {
				once.Do(func() { _ = change(path) })
			}})
			if pins, _ := c.node.Pins(); err == nil || len(pins) > 0 {
				c.Errorf("%s: %v, and the pins are %v", name, err, pins)
			}
		}
	}},

	"a bad token is refused before any work": {run: func(c *crossing) {
		source, revoked := c.folder(1<<20), c.token(Write)
		root := c.share(source, model.TensorV1)
		_, err := c.doors.RevokeToken(revoked)
		c.check(err)
		for _, token := range []string{"", "tswap_madeup", revoked, c.read} {
			if _, err := c.push(source, token); err == nil || !strings.Contains(strings.ToLower(err.Error()), "token") {
				c.Errorf("a push with %q: %v", token, err)
			}
			if token == c.read {
				continue
			}
			if _, err := c.pull(c.Context(), root, token); err == nil || !strings.Contains(strings.ToLower(err.Error()), "token") {
				c.Errorf("a pull with %q: %v", token, err)
			}
		}
		stats, err := c.node.Blockstore().Stats()
		if c.check(err); stats.Blocks > 0 || len(c.node.Sessions()) > 0 {
			c.Errorf("the node stored %d blocks and ran %d fetches", stats.Blocks, len(c.node.Sessions()))
		}
	}},
}

func TestEveryFerry(t *testing.T) {
	for _, f := range ferries() {
		for name, c := range ferryCases {
			t.Run(f.name+"/"+name, func(t *testing.T) {
				t.Parallel()
				c.run(newCrossing(t, f, c.originLimit))
			})
		}
	}
}

func TestAManifestCannotWriteOutsideOrLeaveAHole(t *testing.T) {
	dir, file := node.Entry{Type: "directory"}, func(name string) node.Entry { return node.Entry{Name: name, Type: "file", Size: 2} }
	whole := []node.Part{{Entry: 1, Size: 2}}
	for name, c := range map[string]struct {
		entries []node.Entry
		parts   []node.Part
		stream  io.Reader
	}{
		"dot dot":           {[]node.Entry{dir, file("../x")}, whole, nil},
		"absolute":          {[]node.Entry{dir, file("/x")}, whole, nil},
		"through a symlink": {[]node.Entry{dir, file("l/x"), {Name: "l", Type: "symlink", Target: "."}}, whole, nil},
		"a name twice":      {[]node.Entry{dir, file("x"), {Name: "x", Type: "directory"}}, whole, nil},
		"a hole":            {[]node.Entry{dir, file("x")}, []node.Part{{Entry: 1, Size: 1}, {Entry: 1, Size: 1}}, nil},
		"no such entry":     {[]node.Entry{dir, file("x")}, []node.Part{{Entry: 2, Size: 2}}, nil},
		"too few bytes":     {[]node.Entry{dir, file("x")}, whole, strings.NewReader("a")},
		"too many":          {[]node.Entry{dir, file("x")}, whole, strings.NewReader("abc")},
		"a late error":      {[]node.Entry{dir, file("x")}, whole, io.MultiReader(strings.NewReader("ab"), iotest.ErrReader(io.ErrClosedPipe))},
	} {
		if c.stream == nil {
			c.stream = strings.NewReader("ab")
		}
		parent := t.TempDir()
		_, err := unload(t.Context(), node.Manifest{Entries: c.entries, Parts: c.parts, Size: 2}, c.stream, filepath.Join(parent, "out"), false, func(int64) {})
		if left, _ := os.ReadDir(parent); err == nil || len(left) > 0 {
			t.Errorf("%s: %v, leaving %v", name, err, left)
		}
	}
}

func FuzzCheckManifest(f *testing.F) {
	f.Add([]byte(`{"entries":[{"type":"directory"},{"name":"x","type":"file","size":2}],"parts":[{"entry":1,"size":2}],"size":2}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		var m node.Manifest
		if json.Unmarshal(text, &m) != nil || checkManifest(m) != nil {
			return
		}
		for _, p := range m.Parts {
			if e := m.Entries[p.Entry]; p.Offset < 0 || p.Offset+p.Size > e.Size || e.Name != "" && !filepath.IsLocal(e.Name) {
				t.Errorf("accepted %+v of %+v", p, e)
			}
		}
	})
}
