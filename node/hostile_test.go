package node_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	format "github.com/ipfs/go-ipld-format"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/session"
)

// forge builds DAGs that no importer would.
type forge struct{ blocks }

func (f *forge) put(n format.Node) cid.Cid {
	if f.data == nil {
		f.data = map[cid.Cid][]byte{}
	}
	f.root, f.data[n.Cid()] = n.Cid(), n.RawData()
	return f.root
}

func (f *forge) raw(data string) cid.Cid { return f.put(merkledag.NewRawNode([]byte(data))) }

func (f *forge) node(data []byte, links []*format.Link) cid.Cid {
	n := merkledag.NodeWithData(data)
	if err := n.SetLinks(links); err != nil {
		panic(err)
	}
	return f.put(n)
}

func (f *forge) dir(links ...*format.Link) cid.Cid { return f.node(unixfs.FolderPBData(), links) }

func (f *forge) symlink(target string) cid.Cid { return f.node(must(unixfs.SymlinkData(target)), nil) }

// file claims that each child holds size bytes and weighs tsize.
func (f *forge) file(own string, size, tsize uint64, children ...cid.Cid) cid.Cid {
	n, links := unixfs.NewFSNode(unixfs.TFile), []*format.Link(nil)
	n.SetData([]byte(own))
	for _, c := range children {
		n.AddBlockSize(size)
		links = append(links, &format.Link{Cid: c, Size: tsize})
	}
	return f.node(must(n.GetBytes()), links)
}

func named(name string, c cid.Cid) *format.Link { return &format.Link{Name: name, Cid: c} }

func TestAHostileDAGIsRefusedAndWritesNothing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		build func(*forge)
		text  string
	}{
		"dot dot":  {func(f *forge) { f.dir(named("..", f.dir(named("evil", f.raw("x"))))) }, "unsafe name"},
		"slash":    {func(f *forge) { f.dir(named("../evil", f.raw("x"))) }, "unsafe name"},
		"absolute": {func(f *forge) { f.dir(named("/evil", f.raw("x"))) }, "unsafe name"},
		"no name":  {func(f *forge) { f.dir(named("", f.raw("x"))) }, "unsafe name"},
		"a link and a folder of one name": {func(f *forge) {
			f.dir(named("a", f.symlink("..")), named("a", f.dir(named("evil", f.raw("x")))))
		}, "two entries"},
		"a leaf shorter than claimed": {func(f *forge) { f.file("", 5, 5, f.raw("abc")) }, "its parent says 5"},
		"a leaf longer than claimed":  {func(f *forge) { f.file("", 2, 2, f.raw("abc")) }, "its parent says 2"},
		"a folder inside a file":      {func(f *forge) { f.file("", 2, 99, f.dir()) }, "inside file"},
		"too deep": {func(f *forge) {
			for f.raw("x"); len(f.data) < 300; {
				f.file("", 1, 99, f.root)
			}
		}, "levels deep"},
		"a file that expands without end": {func(f *forge) {
			f.raw("x")
			for size := uint64(1); size < 1<<27; size <<= 9 {
				f.file("", size, size*50, slices.Repeat([]cid.Cid{f.root}, 512)...)
			}
		}, "links"},
		"a folder that expands without end": {func(f *forge) {
			f.raw("x")
			for range 4 {
				var links []*format.Link
				for i := range 8000 {
					links = append(links, named(fmt.Sprint(i), f.root))
				}
				f.dir(links...)
			}
		}, "files and folders"},
	} {
		t.Run(name, func(t *testing.T) {
			f, dir := new(forge), t.TempDir()
			c.build(f)
			origin := newPuppet(t, f.blocks, script{})
			o := node.GetOptions{FetchOptions: from(origin), Output: filepath.Join(dir, "out")}
			if err := startGet(t.Context(), t, newNode(t), f.ref(), o).fails(t, c.text); !errors.Is(err, session.ErrMalformed) {
				t.Errorf("%v is not ErrMalformed", err)
			}
			if left := must(os.ReadDir(dir)); len(left) > 0 {
				t.Errorf("left %v", left)
			}
		})
	}
}

func TestGetChecksForSpaceBeforeFetching(t *testing.T) {
	t.Parallel()
	f := new(forge)
	huge := f.file("", 1<<55, 1<<55, f.raw("never fetched"))
	for _, root := range []cid.Cid{huge, f.dir(named("understated", huge)), f.dir(&format.Link{Name: "honest", Cid: huge, Size: 1 << 55})} {
		origin := newPuppet(t, f.blocks, script{})
		startGet(t.Context(), t, newNode(t), root.String(), node.GetOptions{FetchOptions: from(origin)}).fails(t, "not enough space", "PiB")
		if _, sent := origin.log(); slices.ContainsFunc(sent, func(c cid.Cid) bool { return c.Type() == cid.Raw }) {
			t.Error("fetched content first")
		}
	}
}

func TestOnlySymlinksThatStayInsideAreMade(t *testing.T) {
	t.Parallel()
	f := new(forge)
	f.dir(
		named("file", f.raw("x")), named("here", f.symlink(".")), named("sibling", f.symlink("file")),
		named("absolute", f.symlink("/etc/passwd")), named("out", f.symlink("../x")), named("through", f.symlink("here/..")),
		named("d", f.dir(named("up", f.symlink("../file")), named("far", f.symlink("../../x")))),
	)
	origin := newPuppet(t, f.blocks, script{})
	got := get(t, newNode(t), f.ref(), node.GetOptions{FetchOptions: from(origin)})
	for name, made := range map[string]bool{"here": true, "sibling": true, "d/up": true, "absolute": false, "out": false, "through": false, "d/far": false} {
		if _, err := os.Readlink(filepath.Join(got.Path, name)); (err == nil) != made {
			t.Errorf("%s: %v", name, err)
		}
	}
	if len(got.Warnings) != 4 {
		t.Errorf("warnings: %q", got.Warnings)
	}
}

func TestOddButLegalFilesAreRead(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		build func(*forge)
		want  string
	}{
		"bytes beside links":  {func(f *forge) { f.file("own", 5, 99, f.file("in", 3, 3, f.raw("abc")), f.raw("12345")) }, "owninabc12345"},
		"understated weights": {func(f *forge) { f.file("", 6, 6, f.file("", 3, 3, f.raw("abc"), f.raw("def")), f.raw("123456")) }, "abcdef123456"},
		"no weights":          {func(f *forge) { f.file("", 3, 0, f.file("abc", 0, 0), f.file("def", 0, 0)) }, "abcdef"},
		"empty children":      {func(f *forge) { f.file("own", 0, 0, f.raw(""), f.file("", 0, 0)) }, "own"},
		"an identity leaf":    {func(f *forge) { f.file("", 2, 2, cid.MustParse("bafkqaatine"), f.raw("ho")) }, "hiho"},
	} {
		f := new(forge)
		c.build(f)
		origin, n := newPuppet(t, f.blocks, script{}), newNode(t)
		got := get(t, n, f.ref(), node.GetOptions{FetchOptions: from(origin), Keep: true})
		if pinned := must(n.Pin(t.Context(), f.ref(), node.PinOptions{FetchOptions: from(origin)})); pinned.WireBytes > 0 {
			t.Errorf("%s: --keep left blocks out", name)
		}
		copied := get(t, newNode(t), f.ref(), node.GetOptions{FetchOptions: from(n)})
		for _, path := range []string{got.Path, copied.Path} {
			if data := must(os.ReadFile(path)); !bytes.Equal(data, []byte(c.want)) {
				t.Errorf("%s: %q", name, data)
			}
		}
	}
}
