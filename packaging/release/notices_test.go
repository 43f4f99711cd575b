package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

// enterProgram changes to a module that links example.org/lib, and on Windows example.org/bare too.
func enterProgram(t *testing.T) {
	t.Helper()
	files := fstest.MapFS{}
	for name, text := range map[string]string{
		"go.mod": `module example.org/program
			require example.org/lib v1.0.0
			require example.org/bare v1.0.0
			replace example.org/lib => ./lib
			replace example.org/bare => ./bare`,
		"main.go":                `package main; import _ "example.org/lib/borrowed/deep"; func main() {}`,
		"main_windows.go":        `package main; import _ "example.org/bare"`,
		"lib/go.mod":             "module example.org/lib",
		"lib/LICENSE.md":         "the licence",
		"lib/NOTICE":             "the notice",
		"lib/LICENSES/MIT.txt":   "one of several",
		"lib/license.go":         "package lib",
		"lib/borrowed/COPYING":   "another's licence",
		"lib/borrowed/deep/d.go": "package deep",
		"lib/unlinked/LICENSE":   "for code that is not linked",
		"bare/go.mod":            "module example.org/bare",
		"bare/bare.go":           "package bare",
		"bare/NOTICE":            "a notice is no licence",
	} {
		files[name] = &fstest.MapFile{Data: []byte(text)}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, files); err != nil {
		t.Fatal(err)
	}
	t.Chdir(dir)
}

func TestTheNoticesOfWhatIsLinkedAreCopied(t *testing.T) {
	enterProgram(t)
	out := t.TempDir()
	if err := copyNotices(out, ".", "linux", "amd64"); err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"go/LICENSE":                              "The Go Authors",
		"example.org/lib@v1.0.0/LICENSE.md":       "the licence",
		"example.org/lib@v1.0.0/NOTICE":           "the notice",
		"example.org/lib@v1.0.0/LICENSES/MIT.txt": "one of several",
		"example.org/lib@v1.0.0/borrowed/COPYING": "another's licence",
	} {
		text, err := os.ReadFile(filepath.Join(out, name))
		if err != nil || !strings.Contains(string(text), want) {
			t.Errorf("%s holds %q, %v", name, text, err)
		}
	}
	for _, name := range []string{"lib@v1.0.0/license.go", "lib@v1.0.0/unlinked", "bare@v1.0.0"} {
		if _, err := os.Stat(filepath.Join(out, "example.org", name)); err == nil {
			t.Errorf("%s was copied", name)
		}
	}
}

func TestADependencyWithoutALicenceIsAnError(t *testing.T) {
	enterProgram(t)
	err := copyNotices(t.TempDir(), ".", "windows", "amd64")
	if err == nil || !strings.Contains(err.Error(), "example.org/bare@v1.0.0 has no licence file") {
		t.Errorf("got %v", err)
	}
}
