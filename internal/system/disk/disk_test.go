package disk

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"syscall"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestRenamesOnlyOntoNothing(t *testing.T) {
	file := func(path string) error { return os.WriteFile(path, nil, 0o600) }
	folder := func(path string) error { return os.Mkdir(path, 0o700) }
	for _, rename := range []func(from, to string) error{RenameNoReplace, renameChecked} {
		for _, create := range []func(string) error{file, folder} {
			dir := t.TempDir()
			from, taken, vacant := filepath.Join(dir, "from"), filepath.Join(dir, "taken"), filepath.Join(dir, "vacant")
			must(t, errors.Join(create(from), create(taken)))
			if err := rename(from, taken); !errors.Is(err, fs.ErrExist) {
				t.Fatalf("onto a taken name: %v", err)
			}
			must(t, rename(from, vacant))
			_, err := os.Stat(vacant)
			must(t, err)
			if err := rename(from, from+"2"); !errors.Is(err, fs.ErrNotExist) {
				t.Fatalf("from the old name: %v", err)
			}
		}
	}
}

func TestWriteFileReplacesAndLeavesNothingBehind(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "token")
	must(t, WriteFile(path, []byte("the old one"), 0o644))
	must(t, WriteFile(path, []byte("new"), 0o600))
	must(t, os.MkdirAll(filepath.Join(dir, "folder", "inside"), 0o700))
	if WriteFile(filepath.Join(dir, "folder"), nil, 0o600) == nil {
		t.Fatal("replaced a folder")
	}
	got, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Stat(path)
	must(t, err)
	entries, err := os.ReadDir(dir)
	must(t, err)
	if string(got) != "new" || len(entries) != 2 || runtime.GOOS != "windows" && info.Mode() != 0o600 {
		t.Fatalf("%q with mode %v, among %v", got, info.Mode(), entries)
	}
}

func TestAllocateGrowsAndKeepsWhatIsThere(t *testing.T) {
	f, err := os.Create(filepath.Join(t.TempDir(), "f"))
	must(t, err)
	defer func() { must(t, f.Close()) }()
	_, err = f.WriteString("kept")
	must(t, err)
	for _, size := range []int64{0, 1 << 20, 2} {
		must(t, Allocate(f, size))
	}
	StartWriteback(f, 0, 0)
	got, err := os.ReadFile(f.Name())
	if err != nil || len(got) != 1<<20 || string(got[:5]) != "kept\x00" {
		t.Fatalf("%d bytes, %v", len(got), err)
	}
}

func TestMeasuresAndRecognisesAFullDisk(t *testing.T) {
	if free, err := Free(t.TempDir()); err != nil || free == 0 {
		t.Fatalf("%d bytes free, %v", free, err)
	}
	if _, err := Free(filepath.Join(t.TempDir(), "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("an absent path: %v", err)
	}
	full := syscall.ENOSPC
	if runtime.GOOS == "windows" {
		full = 112 // ERROR_DISK_FULL
	}
	if !IsFull(&fs.PathError{Err: full}) || IsFull(fs.ErrPermission) || IsFull(nil) {
		t.Fatal("IsFull is mistaken")
	}
}

func TestGatheringAPageChangesNoBytes(t *testing.T) {
	path, want := filepath.Join(t.TempDir(), "f"), make([]byte, 2*HugePage+100)
	f, err := os.Create(path)
	if err == nil {
		defer f.Close()
		err = Allocate(f, int64(len(want)))
	}
	// The first two writes are each to a page that is yet to be gathered.
	for _, off := range []int64{HugePage - 2, 2 * HugePage, 7} {
		copy(want[off:], "bytes")
		if err == nil {
			_, err = f.WriteAt([]byte("bytes"), off)
		}
		Gather(f, off&^(HugePage-1))
	}
	Gather(f, 4*HugePage)
	if got, readErr := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the file differs: %v, %v", err, readErr)
	}
}
