//go:build unix

package blockstore

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestDoesNotWaitForAFIFO(t *testing.T) {
	s, path, b := open(t, t.TempDir(), Options{}), filepath.Join(t.TempDir(), "f"), rawBlock(1, 100)
	refer(t, s, path, b)
	must(t, os.Remove(path))
	must(t, syscall.Mkfifo(path, 0o600))
	_, err := s.Read(b.cid, nil)
	wantErr(t, err, ErrNotFound, ErrCorrupt)
}

func TestOutlastsRunningOutOfDescriptors(t *testing.T) {
	s, bs := open(t, t.TempDir(), Options{}), rawBlocks(1, 2, 5000)
	refer(t, s, filepath.Join(t.TempDir(), "f"), bs[0])
	must(t, s.Sync())
	var limit syscall.Rlimit
	must(t, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit))
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &syscall.Rlimit{Cur: 0, Max: limit.Max}))
	_, readErr := s.Read(bs[0].cid, nil)
	_, addErr := tryAdd(s, bs[1])
	must(t, syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit))
	if !errors.Is(readErr, syscall.EMFILE) || errors.Is(readErr, ErrNotFound) || !errors.Is(addErr, syscall.EMFILE) {
		t.Fatalf("read: %v; add: %v", readErr, addErr)
	}
	add(t, s, bs[1])
	wantHeld(t, s, bs...)
}
