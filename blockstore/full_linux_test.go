package blockstore

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// onSmallDisk runs test in a mount namespace, on a tmpfs of 96 MiB.
func onSmallDisk(t *testing.T, test func(mount string)) {
	if mount := os.Getenv("SMALL_DISK"); mount != "" {
		must(t, syscall.Mount("tmpfs", mount, "tmpfs", 0, "size=96m"))
		test(mount)
		return
	}
	t.Parallel()
	cmd := child(t, "SMALL_DISK="+t.TempDir())
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	out, err := cmd.CombinedOutput()
	if err != nil && (cmd.Process == nil || bytes.Contains(out, []byte(syscall.EPERM.Error()))) {
		t.Skipf("NOT TESTED: this system lets no user mount a tmpfs: %v %s", err, out)
	}
	if err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

// fill takes every free byte, as another program might.
func fill(t *testing.T, mount string) {
	f, err := os.OpenFile(filepath.Join(mount, "filler"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	for chunk := make([]byte, 1<<20); err == nil; {
		_, err = f.Write(chunk)
	}
	if !disk.IsFull(errors.Join(err, f.Close())) {
		t.Error(err)
	}
}

func TestStopsShortOfAFullDiskAndGoesOnAfterGC(t *testing.T) {
	onSmallDisk(t, func(mount string) {
		s, first, second := open(t, mount, Options{}), rawBlocks(1, 50, 1<<20), rawBlocks(2, 50, 1<<20)
		root := add(t, s, first...)
		_, err := tryAdd(s, second...)
		wantErr(t, err, ErrFull)
		wantHeld(t, s, first...)
		must(t, s.Unpin(root.cid))
		collect(t, s)
		add(t, s, second...)
		wantHeld(t, s, second...)
	})
}

func TestCollectsOnADiskThatSomethingElseFilled(t *testing.T) {
	onSmallDisk(t, func(mount string) {
		kept := rawBlocks(1, 10, 1<<20)
		for _, restart := range []bool{false, true} {
			s := open(t, mount, Options{})
			add(t, s, kept...)
			garbage := rawBlocks(2, 30_000, 1200) // too many to delete at once in the ballast's room
			root := add(t, s, garbage[0])
			write(t, s, garbage...)
			step := func() {
				fill(t, mount)
				if restart {
					must(t, s.Close())
					fill(t, mount)
					s = open(t, mount, Options{})
				}
			}
			must(t, s.Sync())
			step()
			_, err := tryAdd(s, rawBlock(3, 1<<20))
			wantErr(t, err, ErrFull)
			must(t, s.Unpin(root.cid))
			step()
			if result := collect(t, s); result.Blocks != 30_001 || result.FreedBytes < 34<<20 {
				t.Fatalf("%+v", result)
			}
			wantHeld(t, s, kept...)
			must(t, s.Unpin(add(t, s, rawBlock(3, 1<<20)).cid))
			collect(t, s)
			must(t, s.Close())
			must(t, os.Remove(filepath.Join(mount, "filler")))
		}
	})
}

func TestSurvivesTheDiskFillingBetweenItsCheckAndAWrite(t *testing.T) {
	onSmallDisk(t, func(mount string) {
		var armed atomic.Bool
		var o Options
		o.kv.Fault = func(op string) error {
			if op == "write" && armed.Swap(false) {
				fill(t, mount)
			}
			return nil
		}
		s, bs := open(t, mount, o), rawBlocks(1, 40, 1<<20)
		armed.Store(true)
		_, err := tryAdd(s, bs...)
		wantErr(t, err, ErrFull)
		wantHeld(t, s, bs[0])
		must(t, os.Remove(filepath.Join(mount, "filler")))
		add(t, s, bs...)
		wantHeld(t, s, bs...)
	})
}
