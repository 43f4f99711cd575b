package session

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
)

const (
	// maxEntries bounds the files and folders under one root, and maxPath the
	// bytes of a path to one.
	maxEntries = 1 << 20
	maxPath    = 4096
)

// Entry is a file, folder or symlink of a UnixFS tree.
//
// Deprecated: Use package node to list and read files. Entry keeps working.
type Entry struct {
	// Path is its slash path below the root, and empty for the root. Each element
	// is a plain name: not empty, "." or "..", and without a slash or a NUL.
	Path string
	CID  cid.Cid
	Node *dag.Node
	// Block is its first block, which for a small file is all of it.
	Block []byte
	// InPlace is set if Block was made from what Tree.Resume gave.
	InPlace bool
}

// IsDir reports whether the entry is a folder.
func (e Entry) IsDir() bool { return e.Node.Kind == dag.Dir || e.Node.Kind == dag.Shard }

// Weight returns what the entry claims that its blocks weigh, which is a little
// more than its files do.
func (e Entry) Weight() int64 { return weight(e.Node.Links) + int64(len(e.Node.Data)) }

// entry decodes an entry's block, and keeps it unless it is a file's content.
func (s *Session) entry(at string, c cid.Cid, block []byte) (Entry, error) {
	n, err := dag.Decode(c, block)
	if err != nil {
		return Entry{}, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if n.Kind != dag.File || len(n.Links) > 0 {
		err = s.keep(c, block)
	}
	return Entry{Path: at, CID: c, Node: n, Block: block}, err
}

func (s *Session) load(c cid.Cid) (Entry, error) {
	block, err := s.Block(c)
	if err != nil {
		return Entry{}, err
	}
	return s.entry("", c, block)
}

// Resolve follows names down from root. A name that is not there gives an error
// that matches fs.ErrNotExist.
func (s *Session) Resolve(root cid.Cid, names []string) (Entry, error) {
	e, err := s.load(root)
	if err != nil {
		return e, err
	}
	for i, name := range names {
		parent := func() string { return path.Join(root.String(), path.Join(names[:i]...)) }
		if !e.IsDir() {
			return Entry{}, notFound(fmt.Sprintf("%q is a %v, so it has no %q", parent(), e.Node.Kind, name))
		}
		var found bool
		e, found, err = s.child(e, name)
		if err != nil {
			return e, err
		}
		if !found {
			return Entry{}, notFound(fmt.Sprintf("%q has no %q", parent(), name))
		}
	}
	return e, nil
}

// child looks a name up in a folder, going down through its shards if it has any.
func (s *Session) child(dir Entry, name string) (_ Entry, found bool, err error) {
	for depth := range dag.MaxDepth {
		l, ok := dir.Node.Find(name, depth)
		if !ok {
			break
		}
		dir, err = s.load(l.CID)
		if err != nil || !l.Shard {
			return dir, true, err
		}
	}
	return Entry{}, false, nil
}

type notFound string

func (e notFound) Error() string        { return string(e) }
func (e notFound) Is(target error) bool { return target == fs.ErrNotExist }

// Tree says how to walk a folder. Its functions are called concurrently, and must
// not wait for other blocks.
//
// Deprecated: Use package node to list and fetch folders. Tree keeps working.
type Tree struct {
	// Want reports whether to fetch an entry. Nil wants all.
	Want func(path string, l dag.Link) bool
	// Resume, if not nil, reads what an earlier run may have left of a small file.
	Resume func(path string, alloc func(int) []byte) []byte
	// Visit is called for each entry, a folder before what it holds. It must not
	// keep the entry's Block or its Node's Data. fs.SkipDir skips a folder.
	Visit func(Entry) error
}

// tree is one call of Walk.
type tree struct {
	Tree
	*crawl

	mu      sync.Mutex
	entries int
}

// folder is what the blocks of one folder share.
type folder struct {
	path  string
	names map[string]struct{} // guarded by tree.mu
}

// Walk visits root and all beneath it, fetching the first block of each entry.
func (s *Session) Walk(root Entry, how Tree) error {
	t := &tree{Tree: how, crawl: s.newCrawl()}
	root.Path = ""
	if err := t.visit(root, 0); err != nil {
		return s.fail(err)
	}
	return t.run()
}

func (t *tree) visit(e Entry, depth int) error {
	err := t.Visit(e)
	switch {
	case errors.Is(err, fs.SkipDir):
		return nil
	case err != nil || !e.IsDir():
		return err
	}
	return t.list(&folder{path: e.Path, names: make(map[string]struct{})}, e.Node, depth)
}

// list follows the links of one block of a folder.
func (t *tree) list(dir *folder, n *dag.Node, depth int) error {
	if depth >= dag.MaxDepth {
		return fmt.Errorf("%w: folders more than %d levels deep", ErrMalformed, dag.MaxDepth)
	}
	if err := t.checkNames(dir, n.Links); err != nil {
		return err
	}
	for _, l := range n.Links {
		at := path.Join(dir.path, l.Name)
		switch {
		case l.Shard:
			t.follow(dag.Link{CID: l.CID}, func(req *request) {
				req.path = dir.path
				req.handle = func(block []byte) error { return t.listShard(dir, req.cid, block, depth+1) }
			})
		case t.Want == nil || t.Want(at, l):
			t.follow(l, func(req *request) { t.prepareEntry(req, at, depth+1) })
		}
	}
	return nil
}

// checkNames refuses names that could reach outside the tree or hide one another.
func (t *tree) checkNames(dir *folder, links []dag.Link) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.entries += len(links)
	if t.entries > maxEntries {
		return fmt.Errorf("%w: more than %d files and folders", ErrMalformed, maxEntries)
	}
	for _, l := range links {
		_, repeated := dir.names[l.Name]
		switch {
		case l.Shard:
			continue
		case l.Name == "" || l.Name == "." || l.Name == ".." || strings.ContainsAny(l.Name, "/\x00"):
			return fmt.Errorf("%w: folder %q has an entry with the unsafe name %q", ErrMalformed, path.Join(".", dir.path), l.Name)
		case repeated:
			return fmt.Errorf("%w: folder %q has two entries named %q", ErrMalformed, path.Join(".", dir.path), l.Name)
		case len(dir.path)+1+len(l.Name) > maxPath:
			return fmt.Errorf("%w: a path of more than %d bytes", ErrMalformed, maxPath)
		}
		dir.names[l.Name] = struct{}{}
	}
	return nil
}

// listShard lists an inner block of a sharded folder.
func (t *tree) listShard(dir *folder, c cid.Cid, block []byte, depth int) error {
	e, err := t.s.entry(dir.path, c, block)
	if err != nil {
		return err
	}
	if e.Node.Kind != dag.Shard {
		return fmt.Errorf("%w: block %s inside a sharded folder is a %v", ErrMalformed, c, e.Node.Kind)
	}
	return t.list(dir, e.Node, depth)
}

// prepareEntry sets up the request for the first block of the entry at a path.
func (t *tree) prepareEntry(req *request, at string, depth int) {
	req.path = at
	req.file = req.cid
	inPlace := false
	if t.Resume != nil {
		req.rebuild = func(scratch func(int) []byte) (block []byte) {
			if content := t.Resume(at, scratch); content != nil {
				block, _, inPlace = dag.Rebuild(req.cid, content)
			}
			return block
		}
	}
	req.handle = func(block []byte) error {
		e, err := t.s.entry(at, req.cid, block)
		if err != nil {
			return fmt.Errorf("%q: %w", at, err)
		}
		e.InPlace = inPlace
		return t.visit(e, depth)
	}
}

// Clone returns an entry that may be kept after Visit has returned.
func (e Entry) Clone() Entry {
	n := *e.Node
	n.Data = bytes.Clone(n.Data)
	e.Node = &n
	e.Block = nil
	return e
}
