package transfer

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// Open returns the content that a pull asks for. The caller has checked the token,
// and closes the bundle.
func Open(ctx context.Context, n *node.Node, q Request) (*node.Bundle, error) {
	return n.OpenBundle(ctx, q.Ref, node.BundleOptions{Tensors: q.Tensors, Split: q.Split})
}

// Accept reads a push's stream to its end, imports it and pins it. The caller has
// checked the token, and makes stream fail when ctx ends. After an error nothing is
// pinned.
func Accept(ctx context.Context, n *node.Node, h Header, stream io.Reader) (node.Added, error) {
	if _, err := model.ParseProfile(string(h.Profile)); err != nil {
		return node.Added{}, errkind.Invalid("%v", err)
	}
	if slices.ContainsFunc(h.Manifest.Entries, func(e node.Entry) bool { return e.Type == "symlink" }) {
		return node.Added{}, errkind.Invalid("a push cannot hold a symlink")
	}
	// Where a file is cut into blocks depends on its start and on its end, so the
	// import cannot begin until all of it is on disk.
	dir, err := newSpoolDir(n)
	if err != nil {
		return node.Added{}, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "content")
	if _, err := write(ctx, h.Manifest, stream, path, output.Options{}, func(int64) {}); err != nil {
		return node.Added{}, err
	}
	return n.Add(ctx, path, node.AddOptions{Profile: h.Profile, Hidden: true, Name: h.Name, Expect: h.Manifest.CID})
}

// spoolMark starts the names of this process's folders in the spool. Any other
// "door-" folder there was left by a crash.
var spoolMark = fmt.Sprint("door-", time.Now().UnixNano(), "-")

// newSpoolDir makes a folder for one push, and removes those that a crash left.
func newSpoolDir(n *node.Node) (string, error) {
	parent := repo.Dir(n.Repo()).Spool()
	old, _ := os.ReadDir(parent)
	for _, e := range old {
		if strings.HasPrefix(e.Name(), "door-") && !strings.HasPrefix(e.Name(), spoolMark) {
			_ = os.RemoveAll(filepath.Join(parent, e.Name()))
		}
	}
	if err := os.MkdirAll(parent, 0o700); err != nil {
		return "", err
	}
	return os.MkdirTemp(parent, spoolMark)
}
