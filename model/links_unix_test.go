//go:build unix

package model_test

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/tensorswap/tswap/model"
)

func TestASnapshotOfSymlinksAddsAsTheModelItIs(t *testing.T) {
	cache, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	plain, snapshot := t.TempDir(), filepath.Join(cache, "snapshots", "abc")
	write(t, plain, "model.safetensors", tinyTensors(3))
	write(t, plain, "extra/notes", []byte("notes"))
	write(t, cache, "blobs/1", tinyTensors(3))
	write(t, cache, "blobs/folder/notes", []byte("notes"))
	must(t, os.MkdirAll(snapshot, 0o755))
	must(t, os.Symlink("../../blobs/1", filepath.Join(snapshot, "model.safetensors")))
	must(t, os.Symlink("../../blobs/folder", filepath.Join(snapshot, "extra")))
	must(t, os.Symlink("snapshots/abc", filepath.Join(cache, "latest")))

	_, want := mustImport(t, plain, model.ImportOptions{})
	s, got := mustImport(t, cache+"/latest/../abc", model.ImportOptions{})
	if got.CID != want.CID || len(got.Warnings) != 1 || !strings.Contains(got.Warnings[0], `"extra" is a symlink to the folder`) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for _, b := range s.blocks {
		if b.Path != "" && !strings.HasPrefix(b.Path, cache+"/blobs/") {
			t.Errorf("a block lies in %s", b.Path)
		}
	}
}

func TestBrokenSymlinksAreErrors(t *testing.T) {
	for target, cause := range map[string]string{"missing": "symlink to nothing", "..": "leads back", "link": "too many levels"} {
		root := t.TempDir()
		write(t, root, "sub/file", nil)
		must(t, os.Symlink(target, filepath.Join(root, "sub", "link")))
		if _, err := model.Import(t.Context(), root, discard, model.ImportOptions{}); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("a link to %s: got %v", target, err)
		}
	}
}

func TestPipesAreNeverRead(t *testing.T) {
	root := t.TempDir()
	file := write(t, root, "file", []byte("x"))
	_, want := mustImport(t, root, model.ImportOptions{})
	pipe := filepath.Join(root, "pipe")
	must(t, syscall.Mkfifo(pipe, 0o644))
	must(t, os.Symlink("pipe", filepath.Join(root, "link")))
	if _, got := mustImport(t, root, model.ImportOptions{}); got.CID != want.CID || len(got.Warnings) != 2 {
		t.Errorf("in a folder: got %+v", got)
	}
	if _, err := model.Import(t.Context(), pipe, discard, model.ImportOptions{}); err == nil || !strings.Contains(err.Error(), "a pipe") {
		t.Errorf("alone: got %v", err)
	}
	swap := func(int64, int64) { must(t, os.Rename(pipe, file)) } // first called between the scan and the read
	if _, err := model.Import(t.Context(), file, discard, model.ImportOptions{Progress: swap}); err == nil || !strings.Contains(err.Error(), "changed") {
		t.Errorf("in a file's place: got %v", err)
	}
}
