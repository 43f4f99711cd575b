package door

import (
	"bytes"
	"context"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/doortest"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// fixture is a door of one protocol, opened as a daemon opens it.
type fixture struct {
	*doortest.Fixture
	protocol protocol
}

func newFixture(t *testing.T, p protocol, originLimit int64) *fixture {
	open := func(n *node.Node) (doortest.Door, error) {
		d := New(n)
		err := d.Open(Config{Serve: []string{p.name + "=127.0.0.1:0"}})
		return doortest.Door{URL: d.Endpoints()[p.name], Tokens: d.Tokens, Close: d.Close}, err
	}
	return &fixture{doortest.New(t, open, originLimit), p}
}

// contents returns what is under root, by path.
func (c *fixture) contents(root string) map[string]string {
	all := make(map[string]string)
	c.Check(filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		data := []byte("a folder")
		if err == nil && !d.IsDir() {
			data, err = os.ReadFile(path)
		}
		all[path[len(root):]] = string(data)
		return err
	}))
	return all
}

func (c *fixture) pull(ctx context.Context, ref, secret string, tensors ...string) (dir string, _ error) {
	dir = c.TempDir()
	_, err := Pull(ctx, c.URL, ref, transfer.PullOptions{Token: secret, Output: filepath.Join(dir, "out"), Tensors: tensors, Timeout: time.Minute})
	return dir, err
}

func (c *fixture) push(path, secret string) (transfer.Pushed, error) {
	return Push(c.Context(), path, c.URL, transfer.PushOptions{Token: secret, Timeout: time.Minute, Name: "pushed"})
}

// interrupt starts a pull that cannot finish soon, and calls disturb once it is under way.
func (c *fixture) interrupt(disturb func(cancel func())) {
	root := c.Share(c.Folder(32<<20), model.TensorV1)
	ctx, cancel := context.WithCancel(c.Context())
	defer cancel()
	var dir string
	failed := make(chan error)
	go func() {
		var err error
		dir, err = c.pull(ctx, root, c.ReadToken)
		failed <- err
	}()
	c.Until("it is under way", func() bool { return c.Node.Traffic().BytesReceived > 1<<20 && c.Fetching() })
	disturb(cancel)
	if err := <-failed; err == nil || len(c.contents(dir)) > 1 {
		c.Errorf("the pull ended with %v, and left %d files", err, len(c.contents(dir))-1)
	}
	c.Until("the fetch behind it stops", func() bool { return !c.Fetching() })
}

// transferCases is what every protocol that carries the shared transfer must do.
var transferCases = map[string]struct {
	originLimit int64
	run         func(*fixture)
}{
	"a pull gives what get gives": {run: func(c *fixture) {
		source := c.Folder(2 << 20)
		for _, profile := range []model.Profile{model.TensorV1, model.UnixFSV0} {
			root := c.Share(source, profile)
			for _, o := range []transfer.Request{{Ref: root}, {Ref: root + "/model.safetensors"}, {Ref: root + "/empty"}, {Ref: root, Tensors: []string{"*.1[0-3].*"}}} {
				got, err := c.Origin.Get(c.Context(), o.Ref, node.GetOptions{Output: filepath.Join(c.TempDir(), "out"), Tensors: o.Tensors})
				c.Check(err)
				dir, err := c.pull(c.Context(), o.Ref, c.ReadToken, o.Tensors...)
				c.Check(err)
				if !reflect.DeepEqual(c.contents(dir), c.contents(filepath.Dir(got.Path))) {
					c.Errorf("%+v differs under %s", o, profile)
				}
			}
			if _, err := c.pull(c.Context(), root+"/nope", c.ReadToken); err == nil || !strings.Contains(err.Error(), `has no "nope"`) {
				c.Errorf("a wrong path: %v", err)
			}
		}
	}},

	"a push gives the CID that add gives": {run: func(c *fixture) {
		source := c.Folder(2 << 20)
		for _, path := range []string{source, filepath.Join(source, "model.safetensors"), filepath.Join(source, "empty")} {
			pushed, err := c.push(path, c.WriteToken)
			c.Check(err)
			pin, err := c.Node.PinNamed("pushed")
			if want := c.Share(path, model.TensorV1); err != nil || pushed.CID != want || pin.CID != want {
				c.Errorf("%s: pushed %s and pinned %s, want %s: %v", path, pushed.CID, pin.CID, want, err)
			}
		}
		if left, _ := filepath.Glob(filepath.Join(c.Node.Repo(), "spool", "door-*")); len(left) > 0 {
			c.Errorf("left %v", left)
		}
	}},

	"a slow reader holds the fetch back": {run: func(c *fixture) {
		const size = 160 << 20
		path := filepath.Join(c.TempDir(), "zeros")
		c.Check(os.WriteFile(path, nil, 0o644))
		c.Check(os.Truncate(path, size))
		request := transfer.Request{Ref: c.Share(path, model.TensorV1)}
		_, stream, err := c.protocol.pull(c.Context(), c.Remote(c.ReadToken), request)
		c.Check(err)
		defer stream.Close()
		_, err = io.ReadFull(stream, make([]byte, 1))
		c.Check(err)
		slow := c.Node.Sessions()[0].ID

		// A second pull of the same file is the clock: by the time that it has ended, the
		// first would have too, had nothing held it back. It has another token, since a
		// door may share one fetch among a token's pulls.
		_, fast, err := c.protocol.pull(c.Context(), c.Remote(c.WriteToken), request)
		c.Check(err)
		defer fast.Close()
		_, err = io.Copy(io.Discard, fast)
		c.Check(err)

		var done int64
		for _, s := range c.Node.Sessions() {
			if s.ID == slow {
				done = s.Done
			}
		}
		if done == 0 || done > size*3/4 {
			c.Errorf("with one byte read, %d MiB of %d have been fetched", done>>20, size>>20)
		}
	}},

	"a cancelled pull stops the fetch": {doortest.SlowOrigin, func(c *fixture) {
		c.interrupt(func(cancel func()) { cancel() })
	}},

	"a fetch that fails is never a short file": {doortest.SlowOrigin, func(c *fixture) {
		c.interrupt(func(func()) {
			for _, s := range c.Node.Sessions() {
				_ = c.Node.CancelSession(s.ID)
			}
		})
	}},

	"a revoked token ends its pull": {doortest.SlowOrigin, func(c *fixture) {
		c.interrupt(func(func()) {
			_, err := c.Tokens.Revoke(c.ReadToken)
			c.Check(err)
		})
	}},

	"a push that breaks off or changes pins nothing": {run: func(c *fixture) {
		to := c.Remote(c.WriteToken)
		for name, change := range map[string]func(path string) error{
			"cut":     func(path string) error { return os.Truncate(path, 20<<20) },
			"changed": func(path string) error { return os.WriteFile(path, bytes.Repeat([]byte{1}, 24<<20), 0o644) },
		} {
			path := filepath.Join(c.TempDir(), "file")
			c.Check(os.WriteFile(path, make([]byte, 24<<20), 0o644))
			var once sync.Once
			_, err := c.protocol.push(c.Context(), to, path, transfer.PushOptions{Profile: model.TensorV1, Timeout: time.Minute, Progress: func(node.Progress) {
				once.Do(func() { _ = change(path) })
			}})
			if pins, _ := c.Node.Pins(); err == nil || len(pins) > 0 {
				c.Errorf("%s: %v, and the pins are %v", name, err, pins)
			}
		}
	}},

	"a bad token is refused before any work": {run: func(c *fixture) {
		source := c.Folder(1 << 20)
		revoked := c.NewToken(token.Write)
		root := c.Share(source, model.TensorV1)
		_, err := c.Tokens.Revoke(revoked)
		c.Check(err)
		for _, secret := range []string{"", "tswap_madeup", revoked, c.ReadToken} {
			if _, err := c.push(source, secret); err == nil || !strings.Contains(strings.ToLower(err.Error()), "token") {
				c.Errorf("a push with %q: %v", secret, err)
			}
			if secret == c.ReadToken {
				continue
			}
			if _, err := c.pull(c.Context(), root, secret); err == nil || !strings.Contains(strings.ToLower(err.Error()), "token") {
				c.Errorf("a pull with %q: %v", secret, err)
			}
		}
		stats, err := c.Node.Blockstore().Stats()
		c.Check(err)
		if stats.Blocks > 0 || len(c.Node.Sessions()) > 0 {
			c.Errorf("the node stored %d blocks and ran %d fetches", stats.Blocks, len(c.Node.Sessions()))
		}
	}},
}

func TestEveryProtocolThatPushesAndPulls(t *testing.T) {
	for _, p := range protocols() {
		if p.pull == nil {
			continue // PipeStream carries documents, and its package has its tests
		}
		for name, test := range transferCases {
			t.Run(p.name+"/"+name, func(t *testing.T) {
				t.Parallel()
				test.run(newFixture(t, p, test.originLimit))
			})
		}
	}
}
