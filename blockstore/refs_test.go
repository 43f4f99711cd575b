package blockstore

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

func TestNoticesWhatHappensToAFile(t *testing.T) {
	for name, c := range map[string]struct {
		do       func(path string) error
		why      string
		hasFools bool
	}{
		"deleted":   {do: os.Remove, why: "moved or deleted"},
		"moved":     {do: func(p string) error { return os.Rename(p, p+".old") }, why: "moved or deleted"},
		"truncated": {do: func(p string) error { return os.Truncate(p, 9999) }, why: "cut short"},
		"a folder":  {do: func(p string) error { return errors.Join(os.Remove(p), os.Mkdir(p, 0o700)) }, why: "moved or deleted"},
		"edited":    {do: func(p string) error { flip(t, p, 7000, 3); return nil }, why: "has changed", hasFools: true},
	} {
		t.Run(name, func(t *testing.T) {
			s, dir, bs := open(t, t.TempDir(), Options{}), t.TempDir(), rawBlocks(1, 2, 5000)
			first, second, b := filepath.Join(dir, "première"), filepath.Join(dir, "second copy"), bs[1]
			refer(t, s, first, bs...)
			refer(t, s, second, bs...)
			must(t, c.do(second))
			wantHeld(t, s, b)

			must(t, c.do(first))
			if has, err := s.Has(t.Context(), b.cid); err != nil || has != c.hasFools {
				t.Fatalf("has: %v, %v", has, err)
			}
			_, err := s.Read(b.cid, nil)
			wantErr(t, err, ErrNotFound, ErrCorrupt)
			if !strings.Contains(err.Error(), c.why) || !strings.Contains(err.Error(), "première") {
				t.Fatalf("the error does not say why: %v", err)
			}
			_, err = s.Read(b.cid, nil)
			if !errors.Is(err, ErrNotFound) || errors.Is(err, ErrCorrupt) {
				t.Fatalf("the stale copies were not dropped: %v", err)
			}
		})
	}
}

func TestKeepsALeafsWrappingWithItsReference(t *testing.T) {
	dir, path, content := t.TempDir(), filepath.Join(t.TempDir(), "f"), rawBlock(1, 256<<10)
	leaf, skip := wrapped(content.data)
	mostlyElsewhere := newBlock(leaf.cid.Type(), append(rawBlock(2, 1000).data, content.data[:10]...))
	writeFile(t, path, rawBlock(3, 77), content)
	s := open(t, dir, Options{})
	j := s.Begin()
	must(t, j.Refer(leaf.cid, leaf.data, Ref{path, 77, skip, len(content.data)}))
	must(t, j.Refer(mostlyElsewhere.cid, mostlyElsewhere.data, Ref{path, 77, 1000, 10}))
	for b, want := range map[*block]bool{&leaf: false, &mostlyElsewhere: true} {
		if stored, err := j.Stored(b.cid); err != nil || stored != want {
			t.Fatalf("block of %d bytes stored: %v, %v", len(b.data), stored, err)
		}
	}
	for _, bad := range []Ref{{"relative", 0, 0, 1}, {path, -1, 0, 1}, {path, 0, 1, len(leaf.data)}, {path, 0, -1, 1}} {
		if j.Refer(leaf.cid, leaf.data, bad) == nil {
			t.Fatalf("took %+v", bad)
		}
	}
	must(t, s.Close())
	wantHeld(t, open(t, dir, Options{}), leaf, mostlyElsewhere)
}

func TestManyCopiesDoNotPushOutTheOriginal(t *testing.T) {
	s, dir, b := open(t, t.TempDir(), Options{}), t.TempDir(), rawBlock(1, 100)
	refer(t, s, filepath.Join(dir, "original"), b)
	for i := range 3 * maxCopies {
		refer(t, s, filepath.Join(dir, "downloads", fmt.Sprint(i)), b, b, b, b)
	}
	r, err := s.loadRefs(blockKey(b.cid, refsSuffix))
	must(t, err)
	if len(r.copies) != maxCopies {
		t.Fatalf("%d copies", len(r.copies))
	}
	must(t, os.RemoveAll(filepath.Join(dir, "downloads")))
	wantHeld(t, s, b)
}

func TestReadsNeverMissWhileAStagedFolderIsRenamed(t *testing.T) {
	s, dir := open(t, t.TempDir(), Options{}), t.TempDir()
	for round := range 30 {
		final, temp := filepath.Join(dir, fmt.Sprint(round)), filepath.Join(dir, "temp")
		bs := rawBlocks(round, 3, 100)
		refer(t, s, final+"-sibling", bs[2])
		release := s.Stage(final, temp)
		writeFile(t, filepath.Join(temp, "sub", "f"), bs[:2]...)
		referOnly(t, s, filepath.Join(final, "sub", "f"), bs[:2]...)

		var readers sync.WaitGroup
		var done atomic.Bool
		started := make(chan struct{})
		readers.Go(func() {
			for i := 0; !done.Load(); i++ {
				c := bs[i%3].cid
				has, _ := s.Has(t.Context(), c)
				if _, err := s.Read(c, nil); err != nil || !has {
					t.Errorf("has %v, read %v", has, err)
				}
				if i == 2 {
					close(started)
				}
			}
		})
		<-started
		err := os.Rename(temp, final)
		release()
		done.Store(true)
		readers.Wait()
		must(t, err)
		wantHeld(t, s, bs...)
	}
}

func TestAFileBeingReplacedServesUntilTheRename(t *testing.T) {
	s, dir, bs := open(t, t.TempDir(), Options{}), t.TempDir(), rawBlocks(1, 3, 100)
	final, temp := filepath.Join(dir, "model"), filepath.Join(dir, "temp")
	old, shared, fresh := bs[0], bs[1], bs[2]
	refer(t, s, final, old, shared)
	release := s.Stage(final, temp)
	writeFile(t, temp, shared, fresh)
	referOnly(t, s, final, shared, fresh)
	wantHeld(t, s, bs...)

	must(t, os.Remove(temp)) // the download is given up
	release()
	wantHeld(t, s, old, shared)
	wantGone(t, s, fresh)
}

func FuzzDecodeRefs(f *testing.F) {
	f.Add(refs{size: 10, copies: []place{{"/a", 5, []byte{1}, []byte{2}}, {path: "/b"}}}.encode())
	f.Fuzz(func(t *testing.T, b []byte) {
		r, err := decodeRefs(b)
		if err != nil {
			return
		}
		if again, err := decodeRefs(r.encode()); err != nil || !reflect.DeepEqual(r, again) {
			t.Fatalf("%+v came back as %+v, %v", r, again, err)
		}
	})
}

func FuzzDecodePin(f *testing.F) {
	p := Pin{CID: parent().cid, Name: "name"}
	f.Add(pinKey(p.CID)[1:], p.encode())
	f.Fuzz(func(t *testing.T, key, value []byte) {
		if p, err := decodePin(append([]byte{pinPrefix}, key...), value); err == nil && !p.CID.Defined() {
			t.Fatal("a pin without a CID")
		}
	})
}
