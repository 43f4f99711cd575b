package doors

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// carrier takes a consignment and its stream to a door's accept, and returns that
// call's result. It gives up when ctx ends.
type carrier func(ctx context.Context, to remote, c consignment, stream io.Reader) (node.Added, error)

// importRate is the least that a node is taken to import in a second, in bytes,
// while its client waits in silence.
const importRate = 10 << 20

// pushWith makes a protocol's push of its carrier. The content is hashed here first,
// so that the node pins nothing unless it arrives at the same CID.
func pushWith(carry carrier) func(context.Context, remote, string, PushOptions) (Pushed, error) {
	return func(ctx context.Context, to remote, root string, o PushOptions) (Pushed, error) {
		imported, err := model.Import(ctx, root, func(model.Block) error { return nil }, model.ImportOptions{Profile: o.Profile, Hidden: o.Hidden})
		if err != nil {
			return Pushed{}, err
		}
		c := consignment{Manifest: node.Manifest{CID: imported.CID.String()}, Profile: o.Profile, Name: o.Name}
		if err := list(&c.Manifest, root, "", o.Hidden); err != nil {
			return Pushed{}, err
		}
		ctx, alive, stop := watchdog(ctx, o.Timeout+time.Duration(c.Manifest.Size/importRate)*time.Second)
		defer stop()
		files := &cargo{root: root, manifest: c.Manifest, show: o.Progress}
		defer files.close()
		added, err := carry(ctx, to, c, watched{files, alive})
		if err != nil {
			return Pushed{}, cmp.Or(context.Cause(ctx), err)
		}
		if added.CID != c.Manifest.CID {
			return Pushed{}, fmt.Errorf("the node pinned %q, and not %s", added.CID, c.Manifest.CID)
		}
		added.Hidden = imported.Hidden
		return Pushed{Added: added, WireBytes: c.Manifest.Size}, nil
	}
}

// list adds what model.Import takes of a path, which has found no loop in it.
func list(m *node.Manifest, root, name string, hidden bool) error {
	info, err := os.Stat(filepath.Join(root, name))
	switch {
	case err != nil || len(m.Entries) >= maxEntries:
		return cmp.Or(err, fmt.Errorf("more than %d files and folders", maxEntries))
	case info.Mode().IsRegular():
		m.Parts = append(m.Parts, node.Part{Entry: len(m.Entries), Size: info.Size()})
		m.Entries = append(m.Entries, node.Entry{Name: name, Type: "file", Size: info.Size()})
		m.Size += info.Size()
	case info.IsDir():
		m.Entries = append(m.Entries, node.Entry{Name: name, Type: "directory"})
		children, err := os.ReadDir(filepath.Join(root, name))
		for _, child := range children {
			if err == nil && (hidden || !strings.HasPrefix(child.Name(), ".")) {
				err = list(m, root, path.Join(name, child.Name()), hidden)
			}
		}
		return err
	}
	return nil
}

// cargo reads a manifest's files, one after another.
type cargo struct {
	root     string
	manifest node.Manifest
	show     func(node.Progress)

	mu         sync.Mutex // a carrier may still be reading when its call has failed
	next       int        // part
	file       *os.File
	left, done int64
	closed     bool
}

func (c *cargo) Read(p []byte) (n int, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for c.left == 0 {
		_ = c.file.Close()
		if c.closed {
			return 0, os.ErrClosed
		}
		if c.next == len(c.manifest.Parts) {
			return 0, io.EOF
		}
		e := c.manifest.Entries[c.manifest.Parts[c.next].Entry]
		if c.file, err = os.Open(filepath.Join(c.root, e.Name)); err != nil {
			return 0, err
		}
		c.next, c.left = c.next+1, e.Size
	}
	n, err = c.file.Read(p[:min(int64(len(p)), c.left)])
	c.left, c.done = c.left-int64(n), c.done+int64(n)
	c.show(node.Progress{Done: c.done, Total: c.manifest.Size})
	if errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s changed while it was being pushed", c.file.Name())
	}
	return n, err
}

func (c *cargo) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	_ = c.file.Close()
}
