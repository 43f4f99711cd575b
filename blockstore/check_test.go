package blockstore

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/ipfs/go-cid"
)

func TestVerifyDropsACopyThatOnlyItsHashGivesAway(t *testing.T) {
	s, genuine, other := open(t, t.TempDir(), Options{}), rawBlock(1, 5000), rawBlock(2, 5000)
	forged := block{genuine.cid, other.data}
	for _, store := range []func(){
		func() { write(t, s, forged) },
		func() { refer(t, s, filepath.Join(t.TempDir(), "file"), forged) },
	} {
		store()
		j := s.Begin()
		_, _, err := j.Verify(genuine.cid, nil)
		j.End()
		wantErr(t, err, ErrNotFound, ErrCorrupt)
		_, err = s.Read(genuine.cid, nil)
		wantErr(t, err, ErrNotFound)
	}
}

func TestCheckPinReadsOnlyFilesTouchedSinceItsLastCheck(t *testing.T) {
	s, b, path := open(t, t.TempDir(), Options{}), rawBlock(1, 5000), filepath.Join(t.TempDir(), "file")
	refer(t, s, path, b)
	pin, later := Pin{CID: b.cid, InPlace: true, Added: time.Now()}, time.Now().Add(time.Hour)
	must(t, s.Pin(pin))
	must(t, s.CheckPin(t.Context(), pin))
	flip(t, path, 7, 3)
	wantErr(t, s.CheckPin(t.Context(), pin), ErrCorrupt)

	s.noteChecked(pin.CID, later)
	must(t, s.CheckPin(t.Context(), pin))
	must(t, s.Unpin(pin.CID))
	must(t, s.Pin(pin))
	wantErr(t, s.CheckPin(t.Context(), pin), ErrCorrupt)
}

func TestALeafThatIsLostFromBadgerDoesNotStopGC(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	leaf, _ := wrapped([]byte("a small file"))
	impostor, _ := wrapped([]byte("another file"))
	root := add(t, s, block{leaf.cid, impostor.data})
	j := s.Begin()
	_, _, err := j.Verify(leaf.cid, nil)
	j.End()
	wantErr(t, err, ErrCorrupt)
	collect(t, s)
	keys, err := s.AllKeysChan(t.Context())
	must(t, err)
	for c := range keys {
		if c != cid.NewCidV1(cid.Raw, root.cid.Hash()) {
			t.Errorf("lists %s", c)
		}
	}
	write(t, s, leaf)
	wantHeld(t, s, leaf)
}
