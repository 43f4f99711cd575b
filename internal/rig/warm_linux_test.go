package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

func TestWarmReadsDataAndPassesOverWhatIsSparseOrGone(t *testing.T) {
	const size = 8 << 20
	dir := t.TempDir()
	sparse := filepath.Join(dir, "sparse")
	read := func(paths ...string) int64 {
		var counts [2]int64
		for i := range counts {
			stats, err := os.ReadFile("/proc/self/io")
			_, scanErr := fmt.Sscanf(string(stats), "rchar: %d", &counts[i])
			if err := errors.Join(err, scanErr, new(Rig).Warm(paths...)); err != nil {
				t.Fatal(err)
			}
		}
		return counts[1] - counts[0]
	}
	err := errors.Join(os.WriteFile(filepath.Join(dir, "data"), make([]byte, size), 0o600), os.WriteFile(sparse, nil, 0o600))
	if err := errors.Join(err, os.Truncate(sparse, 10*size)); err != nil {
		t.Fatal(err)
	}
	if got := read(dir, filepath.Join(dir, "gone")) - read(); got < size*9/10 || got > size*11/10 {
		t.Errorf("read %d bytes for a file of %d", got, size)
	}
}
