// Package read hands a caller what a fetch brings, without writing it to disk: a folder's
// entries, a model's headers, its tensors one by one, or all its bytes as one stream.
package read

import (
	"cmp"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/session"
)

// Entry is node.Entry.
type Entry struct {
	Name       string
	Type       string
	Size       int64
	CID        string
	Target     string
	Executable bool
}

// List returns the entries of the folder that the ref names, by name, or a file's own
// entry. If recursive, it lists all that lies beneath, with slash paths for names.
func List(f *fetch.Fetch, recursive bool) ([]Entry, error) {
	root, err := f.Root()
	if err != nil {
		return nil, err
	}
	var (
		mu      sync.Mutex
		entries []Entry
	)
	add := func(e Entry) {
		mu.Lock()
		defer mu.Unlock()
		entries = append(entries, e)
	}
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
			add(describe(e, cmp.Or(e.Path, f.Ref.Name())))
			if recursive {
				return nil
			}
			return fs.SkipDir
		},
	})
	if err != nil {
		return nil, err
	}
	sortByName(entries)
	return entries, nil
}

func sortByName(entries []Entry) {
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
}

// sizeFromLink returns the size of a file that is one raw block, which then need not be
// fetched to be listed.
func sizeFromLink(l dag.Link) (size int64, known bool) {
	return int64(l.Tsize), l.CID.Type() == cid.Raw && l.Tsize > 0 && l.Tsize <= dag.MaxBlockSize
}

func describe(e session.Entry, name string) Entry {
	entry := Entry{Name: name, Type: "file", Size: e.Node.Size, CID: e.CID.String(), Executable: e.Node.Executable}
	if e.IsDir() {
		entry.Type, entry.Size = "directory", e.Weight()
	} else if e.Node.Kind == dag.Symlink {
		entry.Type, entry.Target = "symlink", string(e.Node.Data)
	}
	return entry
}
