package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/endpoint"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// importRate is the slowest that a node is expected to import, in bytes a second. The
// client hears nothing during the import, so its timeout allows for that.
const importRate = 10 << 20

// Push sends the file or folder at root to a door with push. It works out the CID
// first, so that the node pins nothing unless it arrives at the same one.
func Push(ctx context.Context, push PushFunc, to endpoint.Remote, root string, o PushOptions) (Pushed, error) {
	discard := func(model.Block) error { return nil }
	imported, err := model.Import(ctx, root, discard, model.ImportOptions{Profile: o.Profile, Hidden: o.Hidden})
	if err != nil {
		return Pushed{}, err
	}
	m := node.Manifest{CID: imported.CID.String()}
	leftOut := make(map[string]bool)
	for _, name := range imported.Hidden {
		leftOut[name] = true
	}
	if err := addEntries(&m, root, "", leftOut); err != nil {
		return Pushed{}, err
	}
	ctx, dog := startWatchdog(ctx, o.Timeout+time.Duration(m.Size/importRate)*time.Second)
	defer dog.stop()
	files := &filesReader{root: root, manifest: m, show: o.Progress}
	defer files.close()
	added, err := push(ctx, to, Header{Manifest: m, Profile: o.Profile, Name: o.Name}, dog.watch(files))
	if err != nil {
		return Pushed{}, cmp.Or(context.Cause(ctx), err)
	}
	if added.CID != m.CID {
		return Pushed{}, fmt.Errorf("the node pinned %q, and not %s", added.CID, m.CID)
	}
	added.Hidden = imported.Hidden
	return Pushed{Added: added, WireBytes: m.Size}, nil
}

// addEntries adds to m the file or folder at root/name, less what the import
// left out. It follows symlinks with no check for loops, since the import has found none.
func addEntries(m *node.Manifest, root, name string, leftOut map[string]bool) error {
	info, err := os.Stat(filepath.Join(root, name))
	switch {
	case err != nil:
		return err
	case len(m.Entries) >= maxEntries:
		return fmt.Errorf("more than %d files and folders", maxEntries)
	case info.Mode().IsRegular():
		m.Parts = append(m.Parts, node.Part{Entry: len(m.Entries), Size: info.Size()})
		m.Entries = append(m.Entries, node.Entry{Name: name, Type: "file", Size: info.Size()})
		m.Size += info.Size()
	case info.IsDir():
		m.Entries = append(m.Entries, node.Entry{Name: name, Type: "directory"})
		children, err := os.ReadDir(filepath.Join(root, name))
		for _, child := range children {
			if err == nil && !leftOut[path.Join(name, child.Name())] {
				err = addEntries(m, root, path.Join(name, child.Name()), leftOut)
			}
		}
		return err
	}
	return nil
}

// filesReader reads a manifest's files, one after another.
type filesReader struct {
	root     string
	manifest node.Manifest
	show     func(node.Progress)

	mu     sync.Mutex // a PushFunc may still be reading after it has returned an error
	next   int        // the index of the next part to open
	file   *os.File
	left   int64 // bytes of file
	done   int64 // bytes of all the files
	closed bool
}

func (r *filesReader) Read(p []byte) (n int, err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.left == 0 {
		_ = r.file.Close()
		if r.closed {
			return 0, os.ErrClosed
		}
		if r.next == len(r.manifest.Parts) {
			return 0, io.EOF
		}
		e := r.manifest.Entries[r.manifest.Parts[r.next].Entry]
		if r.file, err = os.Open(filepath.Join(r.root, e.Name)); err != nil {
			return 0, err
		}
		r.next++
		r.left = e.Size
	}
	n, err = r.file.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	r.done += int64(n)
	r.show(node.Progress{Done: r.done, Total: r.manifest.Size})
	if errors.Is(err, io.EOF) {
		err = fmt.Errorf("%s changed while it was being pushed", r.file.Name())
	}
	return n, err
}

func (r *filesReader) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.closed = true
	_ = r.file.Close()
}
