package node

import (
	"fmt"
	"math"
	"path"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/session"
)

// treeWriter writes a whole file, or a folder, in two steps. The walk lists it
// and writes the files that are one block. Then the others' headers say in which
// order to fetch the rest.
type treeWriter struct {
	*download
	// These are guarded by mu.
	large []session.Entry
	total int64
	// passed holds names that no glob matched, to suggest if none does.
	passed []string
	made   map[string]bool
}

// maxSuggestions bounds the names kept to suggest from.
const maxSuggestions = 1 << 16

func (d *download) writeTree() error {
	if d.include != nil && !d.root.IsDir() {
		return invalid("--include picks files of a folder, and this is a %v", d.root.Node.Kind)
	}
	if d.root.Node.Kind == dag.Symlink {
		return fmt.Errorf("it is a symlink to %q; get that instead", d.root.Node.Data)
	}
	if err := d.openOutput(d.ref.Name(), d.root.IsDir()); err != nil {
		return err
	}
	if d.include == nil && d.root.IsDir() {
		// A folder's weight is a little more than its files' sizes, which are only
		// known after the small ones have been fetched.
		d.Expect(d.root.Weight())
		if err := d.out.CheckSpace(d.root.Weight() / 10 * 9); err != nil {
			return err
		}
	}
	t := &treeWriter{download: d, made: make(map[string]bool)}
	how := session.Tree{Want: t.want, Visit: t.visit}
	if d.out.Resumed() {
		how.Resume = func(path string, alloc func(int) []byte) []byte {
			return d.out.ReadSmall(path, dag.MaxBlockSize, alloc)
		}
	}
	if err := d.Walk(d.root, how); err != nil {
		return err
	}
	if err := d.include.check(t.passed); err != nil {
		return err
	}
	d.Expect(t.total)
	return t.writeLarge()
}

// want passes over only what is surely a file: any other link may be a folder
// with a match in it.
func (t *treeWriter) want(path string, l dag.Link) bool {
	return l.CID.Type() != cid.Raw || t.included(path)
}

func (t *treeWriter) included(path string) bool {
	if t.include == nil || t.include.match(path) {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.passed) < maxSuggestions {
		t.passed = append(t.passed, path)
	}
	return false
}

func (t *treeWriter) visit(e session.Entry) error {
	if e.Path != "" && !t.included(e.Path) {
		return nil
	}
	if e.IsDir() {
		return t.mkdir(e.Path)
	}
	if e.Path != "" {
		if err := t.mkdir(parent(e.Path)); err != nil {
			return err
		}
	}
	if e.Node.Kind == dag.Symlink {
		if !t.out.Symlink(e.Path, string(e.Node.Data)) {
			t.warn("left out the symlink %q: its target, %q, may lie outside the folder", e.Path, e.Node.Data)
		}
		return nil
	}

	t.mu.Lock()
	t.got.Files++
	t.total = min(t.total, math.MaxInt64-e.Node.Size) + e.Node.Size
	small := len(e.Node.Links) == 0
	if !small {
		t.large = append(t.large, e.Clone())
	}
	t.mu.Unlock()
	if !small {
		return nil
	}
	content := e.Node.Data
	if e.InPlace {
		content = nil
	}
	if err := t.out.Create(e.Path, e.Node.Size, content); err != nil {
		return err
	}
	return t.placed(e.Path, session.Piece{Data: e.Node.Data, CID: e.CID, Block: e.Block, Skip: e.Node.Skip}, 0)
}

func parent(of string) string {
	if dir := path.Dir(of); dir != "." {
		return dir
	}
	return ""
}

// mkdir makes a folder and those above it, which a glob may have passed over.
func (t *treeWriter) mkdir(dir string) error {
	t.mu.Lock()
	made := t.made[dir]
	t.mu.Unlock()
	if made {
		return nil
	}
	if dir != "" {
		if err := t.mkdir(parent(dir)); err != nil {
			return err
		}
	}
	if err := t.out.Mkdir(dir); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.made[dir] = true
	return nil
}

func (t *treeWriter) writeLarge() error {
	if err := t.out.CheckSpace(t.total); err != nil {
		return err
	}
	files := make([]*modelFile, len(t.large))
	for i, e := range t.large {
		if err := t.out.Create(e.Path, e.Node.Size, nil); err != nil {
			return err
		}
		sink := &session.Sink{
			Put:        func(p session.Piece) error { return t.place(e.Path, p, p.Offset) },
			WriteAhead: func(b []byte, offset int64) error { return t.out.WriteAt(e.Path, b, offset) },
		}
		if t.out.Resumed() {
			sink.Resume = func(b []byte, offset int64) bool { return t.out.ReadAt(e.Path, b, offset) }
		}
		files[i] = &modelFile{path: e.Path, File: t.File(e, sink)}
	}
	// Headers only steer the order here, so one that is slow to read is not worth
	// waiting for, unless deltas need it.
	if err := readLayouts(files, t.base == nil); err != nil {
		return err
	}
	return t.Fetch(t.cover(files, t.base))
}
