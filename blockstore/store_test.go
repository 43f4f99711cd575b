package blockstore

import (
	"bytes"
	"context"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	blocks "github.com/ipfs/go-block-format"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"

	"github.com/tensorswap/tswap/internal/content/dag"
)

func TestBehavesAsBoxoExpectsOfABlockstore(t *testing.T) {
	ctx, s := t.Context(), open(t, t.TempDir(), Options{})
	v0 := blocks.NewBlock([]byte("some data"))
	v1 := cid.NewCidV1(cid.Raw, v0.Cid().Hash())
	wantAbsent := func() {
		t.Helper()
		has, err := s.Has(ctx, v1)
		must(t, err)
		_, getErr := s.Get(ctx, v1)
		size, sizeErr := s.GetSize(ctx, v1)
		if has || !ipld.IsNotFound(getErr) || !ipld.IsNotFound(sizeErr) || size != -1 {
			t.Fatalf("absent block: has %v, get %v, size %d and %v", has, getErr, size, sizeErr)
		}
	}
	wantAbsent()
	must(t, s.Put(ctx, v0))
	got, err := s.Get(ctx, v1)
	must(t, err)
	size, err := s.GetSize(ctx, v1)
	must(t, err)
	if got.Cid() != v1 || !bytes.Equal(got.RawData(), v0.RawData()) || size != 9 {
		t.Fatalf("got %v with %q and size %d", got.Cid(), got.RawData(), size)
	}
	must(t, s.DeleteBlock(ctx, v1))
	wantAbsent()
	must(t, s.Sync())
	wantAbsent() // the queued write does not come back
	must(t, s.DeleteBlock(ctx, v1))

	if _, err := s.Get(ctx, cid.Undef); !ipld.IsNotFound(err) {
		t.Fatalf("the undefined CID: %v", err)
	}
	lie, _ := blocks.NewBlockWithCid([]byte("other data"), v1)
	wantErr(t, s.Put(ctx, lie), blocks.ErrWrongHash)
}

func TestListsEachBlockOnce(t *testing.T) {
	ctx, s := t.Context(), open(t, t.TempDir(), Options{})
	bs := rawBlocks(1, 3000, 20) // more than a page of a scan
	var many []blocks.Block
	want := map[cid.Cid]int{}
	for _, b := range bs {
		block, _ := blocks.NewBlockWithCid(b.data, b.cid)
		many, want[b.cid] = append(many, block), 1
	}
	must(t, s.PutMany(ctx, many[:2500]))
	refer(t, s, filepath.Join(t.TempDir(), "f"), bs[1000:]...)

	keys, err := s.AllKeysChan(ctx)
	must(t, err)
	got := map[cid.Cid]int{}
	for c := range keys {
		got[c]++
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("listed %d blocks, want each of %d once", len(got), len(want))
	}
	st, err := s.Stats()
	must(t, err)
	if st.Blocks != 3000 || st.StoredBytes != 2500*20 || st.InPlaceBytes != 2000*20 || st.DiskBytes == 0 {
		t.Fatalf("stats: %+v", st)
	}

	ctx, cancel := context.WithCancel(ctx)
	keys, result, err := s.AllKeysChanWithErr(ctx)
	must(t, err)
	<-keys
	cancel()
	wantErr(t, result(), context.Canceled)
}

func TestHoldsEverySizeAcrossReopening(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	var bs []block
	for _, size := range []int{0, 1, 1018, 1019, 1020, 1021, 32 << 10, 32<<10 + 1, 1 << 20, dag.MaxBlockSize} {
		b := rawBlock(size, size)
		bs = append(bs, b)
		reused := bytes.Clone(b.data)
		write(t, s, block{b.cid, reused})
		clear(reused)
		wantHeld(t, s, b)
	}
	must(t, s.Close())
	must(t, s.Close())
	_, err := s.Read(bs[1].cid, nil)
	wantErr(t, err, ErrClosed)
	wantErr(t, s.Begin().Write(bs[1].cid, bs[1].data), ErrClosed)

	s = open(t, dir, Options{})
	buf := make([]byte, dag.MaxBlockSize)
	for _, b := range bs[1:] {
		got, err := s.Read(b.cid, func(n int) []byte { return buf[:n] })
		must(t, err)
		size, err := s.GetSize(t.Context(), b.cid)
		must(t, err)
		if !bytes.Equal(got, b.data) || &got[0] != &buf[0] || size != len(b.data) {
			t.Fatalf("block of %d bytes: read %d, size %d", len(b.data), len(got), size)
		}
	}
}

func TestResolvesInlineBlocksAndRefusesBadOnes(t *testing.T) {
	s := open(t, t.TempDir(), Options{})
	identity, _ := cid.V1Builder{Codec: cid.Raw, MhType: multihash.IDENTITY}.Sum([]byte("tiny"))
	wantHeld(t, s, block{identity, []byte("tiny")}, rawBlock(0, 0))
	big := rawBlock(1, dag.MaxBlockSize+1)
	md5, _ := cid.V1Builder{Codec: cid.Raw, MhType: multihash.MD5}.Sum([]byte("x"))
	if s.Begin().Write(big.cid, big.data) == nil || s.Begin().Write(md5, []byte("x")) == nil {
		t.Fatal("stored a block that is too large or weakly hashed")
	}
}

func TestDoesNotWriteAHeldBlockTwice(t *testing.T) {
	s, bs := open(t, t.TempDir(), Options{}), rawBlocks(1, 4, 1<<20)
	add(t, s, bs...)
	before := diskUsage(t, s)
	add(t, s, bs...)
	if grown := diskUsage(t, s) - before; grown > 1<<19 {
		t.Fatalf("grew by %d bytes", grown)
	}
}

func TestOpenIsExclusive(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	_, err := Open(dir, Options{})
	wantErr(t, err, ErrLocked)
	must(t, s.Close())
	open(t, dir, Options{})
}

func TestLeavesAnUnknownFormatUntouched(t *testing.T) {
	snapshot := func(dir string) (files []any) {
		must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
			files = append(files, path, info.Size(), info.ModTime())
			return err
		}))
		return files
	}
	for version, want := range map[string]error{"2\n": ErrNewerFormat, "one": ErrCorrupt, "": fs.ErrNotExist} {
		dir := t.TempDir()
		must(t, open(t, dir, Options{}).Close())
		must(t, os.Remove(filepath.Join(dir, lockFile)))
		must(t, os.Remove(filepath.Join(dir, versionFile)))
		if version != "" {
			must(t, os.WriteFile(filepath.Join(dir, versionFile), []byte(version), 0o600))
		}
		before := snapshot(dir)
		_, err := Open(dir, Options{})
		wantErr(t, err, want)
		if !reflect.DeepEqual(before, snapshot(dir)) {
			t.Fatalf("version %q: the folder changed", version)
		}
	}
}

func TestPinsAndMetaLast(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, Options{})
	old, recent := parent(), rawBlock(1, 10)
	want := []Pin{
		{CID: old.cid, Name: "modèle 模型", InPlace: true, Added: time.Unix(1000, 5)},
		{CID: recent.cid, Added: time.Unix(2000, 0)},
	}
	must(t, s.Pin(Pin{CID: recent.cid, Name: "replaced"}))
	must(t, s.Pin(want[1]))
	must(t, s.Pin(want[0]))
	if s.Pin(Pin{CID: old.cid, Name: strings.Repeat("n", 513)}) == nil {
		t.Fatal("took a name past the limit")
	}
	long := rawBlock(2, 100_000).data
	for key, value := range map[string][]byte{"token/a": {}, "token/b": long, "token/c": {1}, "other": {2}} {
		must(t, s.SetMeta(key, value))
	}
	must(t, s.SetMeta("token/c", nil))
	write(t, s, old)
	write(t, s, rawBlocks(3, 2, 1<<20)...) // garbage, so that GC moves the long value
	_, err := s.GC(t.Context())
	must(t, err)
	must(t, s.Close())

	s = open(t, dir, Options{})
	pins, err := s.Pins()
	must(t, err)
	if !reflect.DeepEqual(pins, want) {
		t.Fatalf("pins: got %v, want %v", pins, want)
	}
	must(t, s.Unpin(cid.NewCidV1(cid.DagProtobuf, old.cid.Hash())))
	wantErr(t, s.Unpin(old.cid), ErrNotPinned)

	keys, err := s.MetaKeys("token/")
	must(t, err)
	value, err := s.Meta("token/b")
	must(t, err)
	if !slices.Equal(keys, []string{"token/a", "token/b"}) || !bytes.Equal(value, long) {
		t.Fatalf("keys %q, and a value of %d bytes", keys, len(value))
	}
	_, err = s.Meta("token/c")
	wantErr(t, err, ErrNotFound)
}

func TestManyShortRunsLeaveFewFiles(t *testing.T) {
	t.Parallel()
	dir, bs := t.TempDir(), rawBlocks(1, 40, 2000)
	for _, b := range bs {
		s := open(t, dir, Options{})
		write(t, s, b)
		must(t, s.Close())
	}
	if logs, tables := len(glob(t, dir, "*.vlog")), len(glob(t, dir, "*.sst")); logs > 20 || tables > 12 {
		t.Fatalf("%d value logs and %d tables", logs, tables)
	}
	wantHeld(t, open(t, dir, Options{}), bs...)
}

var writeFixture = flag.String("write-fixture", "", "write a store for testdata to this folder")

// The stores in testdata were written by the releases that introduced their
// formats. They never change.
func TestOpensEveryReleasedFormat(t *testing.T) {
	const path = "/fixture/model"
	small, large, content := rawBlock(1, 100), rawBlock(2, 3000), rawBlock(3, 2000)
	leaf, skip := wrapped(content.data)
	root := parent(small, large, leaf)
	pin := Pin{CID: root.cid, Name: "fixture", InPlace: true, Added: time.Unix(1_700_000_000, 1)}
	if *writeFixture != "" {
		s := open(t, *writeFixture, Options{})
		write(t, s, small, large, root)
		must(t, s.Begin().Refer(leaf.cid, leaf.data, Ref{Path: path, Offset: 100, Skip: skip, Length: 2000}))
		must(t, s.SetMeta("key", []byte("value")))
		must(t, s.Pin(pin))
		must(t, s.Close())
	}

	dir, file := t.TempDir(), filepath.Join(t.TempDir(), "model")
	must(t, os.CopyFS(dir, os.DirFS("testdata/v1")))
	writeFile(t, file, small, content)
	s := open(t, dir, Options{})
	defer s.Stage(path, file)()
	result, err := s.GC(t.Context())
	must(t, err)
	wantHeld(t, s, small, large, root)
	if runtime.GOOS != "windows" { // where path is none
		wantHeld(t, s, leaf)
	}
	pins, err := s.Pins()
	must(t, err)
	value, err := s.Meta("key")
	must(t, err)
	if !reflect.DeepEqual(pins, []Pin{pin}) || string(value) != "value" || result.Blocks+result.Refs != 0 {
		t.Fatalf("pins %v, value %q, collected %+v", pins, value, result)
	}
}
