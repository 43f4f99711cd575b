package node

import (
	"cmp"
	"context"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/session"
)

// Entry is a file, folder or symlink.
type Entry struct {
	Name string `json:"name"`
	// Type is "file", "directory" or "symlink".
	Type string `json:"type"`
	// Size is a file's length, or what a folder's blocks weigh.
	Size int64  `json:"size"`
	CID  string `json:"cid"`
	// Target is where a symlink points.
	Target string `json:"target,omitempty"`
}

// List returns a folder's entries by name, or a file's own entry.
func (n *Node) List(ctx context.Context, ref string, o FetchOptions) ([]Entry, error) {
	return n.list(ctx, ref, o, fs.SkipDir)
}

// ListAll is List for all that lies beneath a folder, with slash paths for names.
func (n *Node) ListAll(ctx context.Context, ref string, o FetchOptions) ([]Entry, error) {
	return n.list(ctx, ref, o, nil)
}

// list answers each folder beneath the first with atFolder.
func (n *Node) list(ctx context.Context, ref string, o FetchOptions, atFolder error) ([]Entry, error) {
	f, err := n.begin(ctx, "ls", ref, o, keepsNothing)
	if err != nil {
		return nil, err
	}
	var (
		mu      sync.Mutex
		entries = []Entry{}
	)
	add := func(e Entry) {
		mu.Lock()
		defer mu.Unlock()
		entries = append(entries, e)
	}
	root, err := f.resolve()
	if err == nil {
		err = f.Walk(root, session.Tree{
			Want: func(path string, l dag.Link) bool {
				size, known := sizeFromLink(l)
				if known {
					add(Entry{Name: path, Type: "file", Size: size, CID: l.CID.String()})
				}
				return !known
			},
			Visit: func(e session.Entry) error {
				if e.Path == "" && e.IsDir() {
					return nil
				}
				add(describe(e, cmp.Or(e.Path, f.ref.Name())))
				return atFolder
			},
		})
	}
	if err := f.end(err); err != nil {
		return nil, err
	}
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	return entries, nil
}

// sizeFromLink returns the size of a file that is one raw block, which need not
// then be fetched to be listed.
func sizeFromLink(l dag.Link) (size int64, known bool) {
	return int64(l.Tsize), l.CID.Type() == cid.Raw && l.Tsize > 0 && l.Tsize <= dag.MaxBlockSize
}

func describe(e session.Entry, name string) Entry {
	entry := Entry{Name: name, Type: "file", Size: e.Node.Size, CID: e.CID.String()}
	if e.IsDir() {
		entry.Type, entry.Size = "directory", e.Weight()
	} else if e.Node.Kind == dag.Symlink {
		entry.Type, entry.Target = "symlink", string(e.Node.Data)
	}
	return entry
}
