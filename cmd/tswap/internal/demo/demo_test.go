package demo

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestCompareFindsAChangedOrMissingFile(t *testing.T) {
	folder := func(weights string) string {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "weights"), []byte(weights), 0o600); err != nil {
			t.Fatal(err)
		}
		return dir
	}
	source := folder("abc")
	if err := Compare(t.Context(), source, folder("abc"), 1); err != nil {
		t.Errorf("a true copy: %v", err)
	}
	for want, copied := range map[string]string{"differs": folder("abd"), "wrong number of files": t.TempDir()} {
		if err := Compare(t.Context(), source, copied, 1); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
