//go:build unix

package blockstore

import (
	"bytes"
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

func TestAReaderFollowsAReplacedFileAndLetsGoOfADeletedOne(t *testing.T) {
	s, path := open(t, t.TempDir(), Options{}), filepath.Join(t.TempDir(), "model")
	old, replacement := rawBlocks(1, 2, 4096), rawBlocks(100, 2, 4096)
	r := s.Reader()
	defer r.Release()
	reads := func(b block) {
		t.Helper()
		if got, err := r.Read(b.cid, nil); !bytes.Equal(got, b.data) {
			t.Fatalf("read %s: %v", b.cid, err)
		}
	}
	refer(t, s, path, old...)
	reads(old[0])
	must(t, os.Remove(path))
	reads(old[1])

	refer(t, s, path, replacement...)
	reads(replacement[0])
	reads(replacement[1])
	must(t, os.Remove(path))
	r.Release()
	_, err := r.Read(replacement[0].cid, nil)
	wantErr(t, err, ErrNotFound)
}
