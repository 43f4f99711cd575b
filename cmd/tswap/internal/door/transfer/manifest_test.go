package transfer

import (
	"encoding/json"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node"
)

func TestAManifestCannotWriteOutsideOrLeaveAHole(t *testing.T) {
	dir := node.Entry{Type: "directory"}
	file := func(name string) node.Entry { return node.Entry{Name: name, Type: "file", Size: 2} }
	whole := []node.Part{{Entry: 1, Size: 2}}
	for name, c := range map[string]struct {
		entries []node.Entry
		parts   []node.Part
		stream  io.Reader
	}{
		"dot dot":           {[]node.Entry{dir, file("../x")}, whole, nil},
		"absolute":          {[]node.Entry{dir, file("/x")}, whole, nil},
		"through a symlink": {[]node.Entry{dir, file("l/x"), {Name: "l", Type: "symlink", Target: "."}}, whole, nil},
		"a name twice":      {[]node.Entry{dir, file("x"), {Name: "x", Type: "directory"}}, whole, nil},
		"a hole":            {[]node.Entry{dir, file("x")}, []node.Part{{Entry: 1, Size: 1}, {Entry: 1, Size: 1}}, nil},
		"no such entry":     {[]node.Entry{dir, file("x")}, []node.Part{{Entry: 2, Size: 2}}, nil},
		"too few bytes":     {[]node.Entry{dir, file("x")}, whole, strings.NewReader("a")},
		"too many":          {[]node.Entry{dir, file("x")}, whole, strings.NewReader("abc")},
		"a late error":      {[]node.Entry{dir, file("x")}, whole, io.MultiReader(strings.NewReader("ab"), iotest.ErrReader(io.ErrClosedPipe))},
	} {
		if c.stream == nil {
			c.stream = strings.NewReader("ab")
		}
		parent := t.TempDir()
		_, err := write(t.Context(), node.Manifest{Entries: c.entries, Parts: c.parts, Size: 2}, c.stream, filepath.Join(parent, "out"), output.Options{}, func(int64) {})
		if left, _ := os.ReadDir(parent); err == nil || len(left) > 0 {
			t.Errorf("%s: %v, leaving %v", name, err, left)
		}
	}
}

func FuzzCheckManifest(f *testing.F) {
	f.Add([]byte(`{"entries":[{"type":"directory"},{"name":"x","type":"file","size":2}],"parts":[{"entry":1,"size":2}],"size":2}`))
	f.Fuzz(func(t *testing.T, text []byte) {
		var m node.Manifest
		if json.Unmarshal(text, &m) != nil || checkManifest(m) != nil {
			return
		}
		for _, p := range m.Parts {
			if e := m.Entries[p.Entry]; p.Offset < 0 || p.Offset+p.Size > e.Size || e.Name != "" && !filepath.IsLocal(e.Name) {
				t.Errorf("accepted %+v of %+v", p, e)
			}
		}
	})
}
