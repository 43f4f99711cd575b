package doors

import (
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// Aqueduct, PIMP and OCapN carry the same thing, in either direction: a
// node.Manifest, and then one stream of the bytes of its parts. This file is the
// node's end of that, and pull.go and cargo.go are the client's. A door adds only
// its protocol.

// maxManifest bounds a manifest as JSON. It is room for 300,000 parts.
const maxManifest = 64 << 20

// order asks for content.
type order struct {
	Ref string `json:"ref"`
	// Tensors and Split are as in node.BundleOptions.
	Tensors []string `json:"tensors,omitempty"`
	Split   bool     `json:"split,omitempty"`
}

// offer opens what an order asks for. The caller has authorized it, and closes the
// bundle. An order cannot name peers: a token does not let its holder aim the node.
func (d *Doors) offer(ctx context.Context, o order) (*node.Bundle, error) {
	return d.node.OpenBundle(ctx, o.Ref, node.BundleOptions{Tensors: o.Tensors, Split: o.Split})
}

// consignment describes content that is about to be pushed.
type consignment struct {
	// Manifest's CID, if not empty, is the one that the import must give.
	Manifest node.Manifest `json:"manifest"`
	Profile  model.Profile `json:"profile,omitempty"`
	// Name names the pin.
	Name string `json:"name,omitempty"`
}

// accept reads a consignment's stream to its end, imports it and pins it. The caller
// has authorized it, and makes stream fail when ctx ends. After an error nothing is
// pinned.
func (d *Doors) accept(ctx context.Context, c consignment, stream io.Reader) (node.Added, error) {
	if _, err := model.ParseProfile(string(c.Profile)); err != nil {
		return node.Added{}, invalid("%v", err)
	}
	if slices.ContainsFunc(c.Manifest.Entries, func(e node.Entry) bool { return e.Type == "symlink" }) {
		return node.Added{}, invalid("a push cannot hold a symlink")
	}
	// A file is cut by its header and its tail, so it must all be here first.
	dir, err := d.spool()
	if err != nil {
		return node.Added{}, err
	}
	defer os.RemoveAll(dir)
	path := filepath.Join(dir, "content")
	if _, err := unload(ctx, c.Manifest, stream, path, false, func(int64) {}); err != nil {
		return node.Added{}, err
	}
	return d.node.Add(ctx, path, node.AddOptions{Profile: c.Profile, Hidden: true, Name: c.Name, Expect: c.Manifest.CID})
}

// spoolMark tells this process's folders in the spool from those that a crash left.
var spoolMark = fmt.Sprint("door-", time.Now().UnixNano(), "-")

// spool returns a new folder in the repo.
func (d *Doors) spool() (string, error) {
	parent := repo.Dir(d.node.Repo()).Spool()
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
