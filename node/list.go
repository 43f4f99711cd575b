package node

import (
	"context"

	"github.com/tensorswap/tswap/node/internal/read"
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
	// Executable says that a file is stored with an execute bit.
	Executable bool `json:"executable,omitempty"`
}

func entryOf(e read.Entry) Entry { return Entry(e) }

// List returns a folder's entries by name, or a file's own entry.
func (n *Node) List(ctx context.Context, ref string, o FetchOptions) ([]Entry, error) {
	return n.list(ctx, ref, o, false)
}

// ListAll is List for all that lies beneath a folder, with slash paths for names.
func (n *Node) ListAll(ctx context.Context, ref string, o FetchOptions) ([]Entry, error) {
	return n.list(ctx, ref, o, true)
}

func (n *Node) list(ctx context.Context, ref string, o FetchOptions, recursive bool) ([]Entry, error) {
	f, err := n.startFetch(ctx, ref, o.reading("ls"))
	if err != nil {
		return nil, err
	}
	entries, err := read.List(f, recursive)
	if err := f.Finish(err); err != nil {
		return nil, err
	}
	return convert(entries, entryOf), nil
}
