package hub

import (
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/system/repo"
)

func TestOneProcessHasASpoolWhichStaysUntilItIsRemoved(t *testing.T) {
	dir := repo.Dir(t.TempDir())
	s := Snapshot{Commit: commit, Files: []File{{Path: "huge", Size: 1 << 60}}}
	spool, err := OpenSpool(dir, s)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := OpenSpool(dir, s); !errors.Is(err, ErrBusy) {
		t.Errorf("a second user got %v", err)
	}
	if err := spool.CheckSpace(s); err == nil || !strings.Contains(err.Error(), "needs 2.0 EiB") {
		t.Errorf("a model larger than the disk got %v", err)
	}
	if err := spool.Close(); err != nil {
		t.Fatal(err)
	}
	if _, err := os.Stat(spool.Path); err != nil {
		t.Errorf("after Close: %v", err)
	}
	if spool, err = OpenSpool(dir, s); err != nil {
		t.Fatal(err)
	}
	if err := spool.Remove(); err != nil {
		t.Fatal(err)
	}
	if left, _ := os.ReadDir(dir.Spool()); len(left) > 0 {
		t.Errorf("it left %v", left)
	}
}
