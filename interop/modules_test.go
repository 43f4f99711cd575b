//go:build interop

package interop

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

// A program that imports tswap can be built with other versions of its dependencies. A
// replacement by a folder stands in for one here, as the build records it in the same way.
func TestAStoreRefusesToOpenOnAnUnknownBadger(t *testing.T) {
	t.Parallel()
	const badger = "github.com/dgraph-io/badger/v4"
	_, source, err := rig.Module(t.Context(), badger)
	check(t, err)
	dir := t.TempDir()
	modFile, program, store := filepath.Join(dir, "go.mod"), filepath.Join(dir, "open"), filepath.Join(dir, "store")
	replaced := string(must(os.ReadFile("../go.mod"))(t)) + "\nreplace " + badger + " => " + source + "\n"
	check(t, os.WriteFile(modFile, []byte(replaced), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "go.sum"), must(os.ReadFile("../go.sum"))(t), 0o600))
	build := exec.CommandContext(t.Context(), "go", "build", "-modfile", modFile, "-o", program, "./testdata/openstore")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}

	out, err := exec.CommandContext(t.Context(), program, store).CombinedOutput()
	if err == nil || !strings.Contains(string(out), "built with Badger (devel)") {
		t.Errorf("%v: %s", err, out)
	}
	if _, err := os.Stat(store); err == nil {
		t.Error("the store's folder was made all the same")
	}
}
