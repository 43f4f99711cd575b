package download

import (
	"fmt"
	"math"
	"path"
	"sync"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/session"
)

// maxUnmatched bounds the paths that are kept to suggest from if a glob matches none.
const maxUnmatched = 1 << 16

// treeWriter writes a whole file, or a folder, in two steps. A walk lists it, and writes
// the files that are one block. Then the headers of the larger files say in which order
// to fetch those.
type treeWriter struct {
	*download
	// The download's mutex guards these.
	large     []session.Entry
	total     int64
	unmatched []string
	// made has, for each folder, the function that makes it once.
	made map[string]func() error
}

func (d *download) writeTree() error {
	include := d.options.Include
	if include != nil && !d.root.IsDir() {
		return failure.Invalid("--include picks files of a folder, and this is a %v", d.root.Node.Kind)
	}
	if d.root.Node.Kind == dag.Symlink {
		return fmt.Errorf("it is a symlink to %q; get that instead", d.root.Node.Data)
	}
	if err := d.openOutput(d.fetch.Ref.Name(), d.root.IsDir()); err != nil {
		return err
	}
	if include == nil && d.root.IsDir() {
		// The files' sizes are known only after the small ones have been fetched. The
		// folder's weight, which is a little more, stands in until then.
		d.fetch.Expect(d.root.Weight())
		// Files that are at the destination already may need no space at all.
		if err := d.out.CheckSpace(d.root.Weight() / 10 * 9); err != nil && !d.out.Occupied() {
			return err
		}
	}
	t := &treeWriter{download: d, made: make(map[string]func() error)}
	walk := session.Tree{Want: t.want, Visit: t.visit}
	if d.out.Resumed() || d.out.Occupied() {
		walk.Resume = d.readSmall
	}
	if err := d.fetch.Walk(d.root, walk); err != nil {
		return err
	}
	if err := include.CheckAllMatched(t.unmatched); err != nil {
		return err
	}
	if include.Excluded() != nil && len(t.made) == 1 && t.result.Files == 0 {
		return failure.NoMatch("every file is excluded")
	}
	d.fetch.Expect(t.total)
	return t.writeLargeFiles()
}

// want skips only what is surely a file: any other link may be a folder with a match in it.
func (t *treeWriter) want(path string, l dag.Link) bool {
	if l.CID.Type() != cid.Raw || t.included(path) {
		return true
	}
	t.out.Spare(path, int64(l.Tsize))
	return false
}

func (t *treeWriter) included(path string) bool {
	if t.options.Include.Match(path) {
		return true
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.unmatched) < maxUnmatched {
		t.unmatched = append(t.unmatched, path)
	}
	return false
}

func (t *treeWriter) visit(e session.Entry) error {
	isRoot := e.Path == ""
	if !isRoot && !t.included(e.Path) {
		t.out.Spare(e.Path, e.Node.Size)
		return nil
	}
	if e.IsDir() {
		if !isRoot && len(e.Node.Links) > 0 && t.options.Include.Excluded() != nil {
			return nil // it is made for its first file, if any is left
		}
		return t.mkdir(e.Path)
	}
	if !isRoot {
		if err := t.mkdir(parent(e.Path)); err != nil {
			return err
		}
	}
	if e.Node.Kind == dag.Symlink {
		inside := t.out.Symlink(e.Path, string(e.Node.Data))
		if !inside {
			t.warn("left out the symlink %q: its target, %q, may lie outside the folder", e.Path, e.Node.Data)
		}
		return nil
	}
	if e.Node.Executable {
		t.out.SetExecutable(e.Path)
	}
	t.count(e)
	if len(e.Node.Links) > 0 {
		return nil
	}
	return t.writeSmallFile(e)
}

// count adds a file to the totals, and keeps it for later if it is more than one block.
func (t *treeWriter) count(file session.Entry) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.result.Files++
	t.total = min(t.total, math.MaxInt64-file.Node.Size) + file.Node.Size
	if len(file.Node.Links) > 0 {
		t.large = append(t.large, file.Clone())
	}
}

func (t *treeWriter) writeSmallFile(e session.Entry) error {
	kept, err := t.reuseSmall(e.Path, e.Node.Data)
	if err != nil {
		return err
	}
	// With files at the destination, the block may have been made from one of those.
	content := e.Node.Data
	if e.InPlace && !t.out.Occupied() {
		content = nil
	}
	if !kept {
		if err := t.out.Create(e.Path, e.Node.Size, content); err != nil {
			return err
		}
	}
	return t.record(e.Path, session.Piece{Data: e.Node.Data, CID: e.CID, Block: e.Block, Skip: e.Node.Skip}, 0)
}

func parent(of string) string {
	if dir := path.Dir(of); dir != "." {
		return dir
	}
	return ""
}

// mkdir makes a folder and those above it, which a glob may have skipped.
func (t *treeWriter) mkdir(dir string) error {
	t.mu.Lock()
	if t.made[dir] == nil {
		t.made[dir] = sync.OnceValue(func() error {
			if dir != "" {
				if err := t.mkdir(parent(dir)); err != nil {
					return err
				}
			}
			return t.out.Mkdir(dir)
		})
	}
	once := t.made[dir]
	t.mu.Unlock()
	return once()
}

// dropReused takes the files that are at the destination already off the list of large ones,
// and fails if one of the rest cannot be put there.
func (t *treeWriter) dropReused() error {
	var rest []session.Entry
	for _, e := range t.large {
		kept, err := t.reuse(e)
		if err != nil {
			return err
		}
		if kept {
			continue
		}
		if err := t.out.CheckFile(e.Path); err != nil {
			return err
		}
		rest = append(rest, e)
	}
	t.large = rest
	return nil
}

func (t *treeWriter) writeLargeFiles() error {
	if err := t.dropReused(); err != nil {
		return err
	}
	var size int64
	for _, e := range t.large {
		size = min(size, math.MaxInt64-e.Node.Size) + e.Node.Size
	}
	if err := t.out.CheckSpace(size); err != nil {
		return err
	}
	files := make([]*plan.File, len(t.large))
	for i, e := range t.large {
		if err := t.out.Create(e.Path, e.Node.Size, nil); err != nil {
			return err
		}
		files[i] = &plan.File{Path: e.Path, File: t.fetch.File(e, t.sink(e.Path))}
	}
	if err := t.out.Ready(); err != nil {
		return err
	}
	// Without a base, headers only steer the order, so a slow one is not worth waiting for.
	readLayouts := plan.ReadQuickLayouts
	if t.base != nil {
		readLayouts = plan.ReadLayouts
	}
	if err := readLayouts(files); err != nil {
		return err
	}
	return t.fetch.Fetch(plan.Cover(t.fetch, files, t.base))
}

// sink returns what takes the bytes of the file at path.
func (t *treeWriter) sink(path string) *session.Sink {
	sink := &session.Sink{
		Put:        func(p session.Piece) error { return t.put(path, p, p.Offset) },
		WriteAhead: func(b []byte, offset int64) error { return t.out.WriteAt(path, b, offset) },
	}
	if t.out.Resumed() {
		sink.Resume = func(b []byte, offset int64) bool { return t.out.ReadAt(path, b, offset) }
	}
	return sink
}
