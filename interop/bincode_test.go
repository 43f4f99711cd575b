//go:build interop

package interop

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// The codec's own tests hold it to the committed vectors; this holds those to the crate.
func TestVectorsAreWhatRustBincodeWrites(t *testing.T) {
	t.Parallel()
	// Cargo writes a lock file beside the manifest, so it works on a copy.
	crate := t.TempDir()
	check(t, os.CopyFS(filepath.Join(crate, "src"), os.DirFS("bincode/src")))
	check(t, os.WriteFile(filepath.Join(crate, "Cargo.toml"), must(os.ReadFile("bincode/Cargo.toml"))(t), 0o644))
	target := filepath.Join(must(os.UserCacheDir())(t), "tswap-rig", "cargo-target")

	cargo := exec.CommandContext(t.Context(), "cargo", "run", "--quiet", "--target-dir", target)
	cargo.Dir, cargo.Stderr = crate, t.Output()
	got := must(cargo.Output())(t)
	if want := must(os.ReadFile("../tensorswap/internal/message/testdata/vectors.txt"))(t); !bytes.Equal(got, want) {
		t.Errorf("vectors.txt differs from what the crate writes:\n%s", got)
	}
}
