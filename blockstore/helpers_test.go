package blockstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"github.com/multiformats/go-multihash"
)

// reporter is what testing.TB and rapid.T have in common.
type reporter interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t reporter, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func wantErr(t reporter, err error, targets ...error) {
	t.Helper()
	for _, target := range targets {
		if !errors.Is(err, target) {
			t.Fatalf("got error %v, want %v", err, target)
		}
	}
}

func open(t testing.TB, dir string, o Options) *Store {
	t.Helper()
	s, err := Open(dir, o)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

// smallDisk makes a store use its smallest value logs.
func smallDisk() (o Options) {
	o.kv.Free = func() uint64 { return 1 << 30 }
	return o
}

type block struct {
	cid  cid.Cid
	data []byte
}

func newBlock(codec uint64, data []byte) block {
	c, err := cid.V1Builder{Codec: codec, MhType: multihash.SHA2_256}.Sum(data)
	if err != nil {
		panic(err)
	}
	return block{c, data}
}

func rawBlock(seed, size int) block {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], uint64(seed))
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return newBlock(cid.Raw, data)
}

func rawBlocks(seed, n, size int) []block {
	bs := make([]block, n)
	for i := range bs {
		bs[i] = rawBlock(seed<<24+i, size)
	}
	return bs
}

// parent is a dag-pb block that links to children.
func parent(children ...block) block {
	n := merkledag.NodeWithData(unixfs.FolderPBData())
	for _, c := range children {
		if err := n.AddRawLink("", &ipld.Link{Cid: c.cid}); err != nil {
			panic(err)
		}
	}
	return block{n.Cid(), n.RawData()}
}

// wrapped is content as a dag-pb leaf, and where the content starts in it.
func wrapped(content []byte) (block, int) {
	n := merkledag.NodeWithData(unixfs.FilePBData(content, uint64(len(content))))
	return block{n.Cid(), n.RawData()}, bytes.LastIndex(n.RawData(), content)
}

func write(t reporter, s *Store, bs ...block) {
	t.Helper()
	j := s.Begin()
	defer j.End()
	for _, b := range bs {
		must(t, j.Write(b.cid, b.data))
	}
}

// add writes and pins bs under a new root, which it returns.
func add(t reporter, s *Store, bs ...block) block {
	t.Helper()
	root, err := tryAdd(s, bs...)
	must(t, err)
	return root
}

func tryAdd(s *Store, bs ...block) (block, error) {
	j := s.Begin()
	defer j.End()
	root := parent(bs...)
	for _, b := range append(bs[:len(bs):len(bs)], root) {
		if err := j.Write(b.cid, b.data); err != nil {
			return root, err
		}
	}
	return root, s.Pin(Pin{CID: root.cid})
}

// refer writes bs to one file and refers to them there.
func refer(t reporter, s *Store, path string, bs ...block) {
	t.Helper()
	writeFile(t, path, bs...)
	referOnly(t, s, path, bs...)
}

func writeFile(t reporter, path string, bs ...block) {
	t.Helper()
	var parts [][]byte
	for _, b := range bs {
		parts = append(parts, b.data)
	}
	content := bytes.Join(parts, nil)
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, content, 0o600))
}

func referOnly(t reporter, s *Store, path string, bs ...block) {
	t.Helper()
	j := s.Begin()
	defer j.End()
	var offset int64
	for _, b := range bs {
		must(t, j.Refer(b.cid, b.data, Ref{Path: path, Offset: offset, Length: len(b.data)}))
		offset += int64(len(b.data))
	}
}

func wantHeld(t reporter, s *Store, bs ...block) {
	t.Helper()
	for i, b := range bs {
		got, err := s.Read(b.cid, nil)
		if err != nil || !bytes.Equal(got, b.data) {
			t.Fatalf("block %d of %d: read %d bytes of %d, error %v", i, len(bs), len(got), len(b.data), err)
		}
	}
}

func wantGone(t reporter, s *Store, bs ...block) {
	t.Helper()
	for _, b := range bs {
		_, err := s.Read(b.cid, nil)
		wantErr(t, err, ErrNotFound)
	}
}

func glob(t reporter, dir, pattern string) []string {
	t.Helper()
	paths, err := filepath.Glob(filepath.Join(dir, badgerDir, pattern))
	must(t, err)
	return paths
}

// flip changes one bit of a file in place.
func flip(t reporter, path string, offset int64, bit int) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	var b [1]byte
	_, err = f.ReadAt(b[:], offset)
	must(t, err)
	b[0] ^= 1 << bit
	_, err = f.WriteAt(b[:], offset)
	must(t, errors.Join(err, f.Close()))
}

// locate finds b's bytes in one of the store's files.
func locate(t reporter, dir, pattern string, b block) (path string, offset int64) {
	t.Helper()
	for _, path := range glob(t, dir, pattern) {
		content, err := os.ReadFile(path)
		must(t, err)
		if i := bytes.Index(content, b.data); i >= 0 {
			return path, int64(i)
		}
	}
	t.Fatalf("block %s is in no %s", b.cid, pattern)
	return "", 0
}

func diskUsage(t reporter, s *Store) int64 {
	t.Helper()
	n, err := s.DiskUsage()
	must(t, err)
	return n
}
