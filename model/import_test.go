package model_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/ipfs/boxo/ipld/merkledag"
	"github.com/ipfs/boxo/ipld/unixfs"
	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"
	"go.uber.org/goleak"

	"github.com/tensorswap/tswap/model"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m, goleak.IgnoreCurrent()) }

var profiles = []model.Profile{model.TensorV1, model.UnixFSV1, model.UnixFSV0}

// store keeps blocks, and reads them back with boxo's decoders.
type store struct {
	mu     sync.Mutex
	blocks map[cid.Cid]model.Block
}

func (s *store) put(b model.Block) error {
	b.Data = bytes.Clone(b.Data)
	if sum, err := b.CID.Prefix().Sum(b.Data); err != nil || sum != b.CID {
		return fmt.Errorf("block %s has the hash %s", b.CID, sum)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.CID.Type() == cid.DagProtobuf {
		n, err := merkledag.DecodeProtobuf(b.Data)
		if err != nil {
			return err
		}
		for _, l := range n.Links() {
			if _, ok := s.blocks[l.Cid]; !ok {
				return fmt.Errorf("block %s came before its child %s", b.CID, l.Cid)
			}
		}
	}
	s.blocks[b.CID] = b
	return nil
}

func (s *store) node(t *testing.T, c cid.Cid) ipld.Node {
	if c.Type() == cid.Raw {
		return merkledag.NewRawNode(s.blocks[c].Data)
	}
	n, err := merkledag.DecodeProtobuf(s.blocks[c].Data)
	if err != nil {
		t.Fatal(err)
	}
	return n
}

func (s *store) cat(t *testing.T, c cid.Cid) []byte {
	n := s.node(t, c)
	data, err := unixfs.ReadUnixFSNodeData(n)
	if err != nil || len(n.Links()) > 1024 {
		t.Fatalf("%s has %d links: %v", c, len(n.Links()), err)
	}
	for _, l := range n.Links() {
		data = append(data, s.cat(t, l.Cid)...)
	}
	return data
}

func mustImport(t *testing.T, path string, o model.ImportOptions) (*store, model.Imported) {
	t.Helper()
	s := &store{blocks: map[cid.Cid]model.Block{}}
	got, err := model.Import(t.Context(), path, s.put, o)
	if err != nil {
		t.Fatal(err)
	}
	return s, got
}

func discard(model.Block) error { return nil }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t testing.TB, folder, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(folder, name)
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, data, 0o644))
	return path
}

func TestLeavesSayWhereTheyLie(t *testing.T) {
	file := samples(noise(1, 2*mib))[0].file
	path, err := filepath.EvalSymlinks(write(t, t.TempDir(), "model", file))
	must(t, err)
	t.Chdir(filepath.Dir(path))
	for _, p := range profiles {
		s, _ := mustImport(t, "model", model.ImportOptions{Profile: p})
		covered := 0
		for _, b := range s.blocks {
			if b.Path != "" && (b.Path != path || !bytes.Equal(b.Data[b.Skip:][:b.Length], file[b.Offset:][:b.Length])) {
				t.Errorf("%s: %s is not at %d of %s", p, b.CID, b.Offset, b.Path)
			}
			covered += b.Length
		}
		if covered != len(file) {
			t.Errorf("%s: leaves cover %d of %d bytes", p, covered, len(file))
		}
	}
}

func TestMalformedModelsArePlainBytesWithAWarning(t *testing.T) {
	files := map[string][]byte{"Git LFS pointer": []byte(lfsPointer)}
	for _, s := range samples(noise(1, mib)) {
		files["malformed "+s.format] = s.file[:len(s.file)-1]
	}
	for cause, file := range files {
		path := write(t, t.TempDir(), "weights", file)
		_, got := mustImport(t, path, model.ImportOptions{})
		_, plain := mustImport(t, path, model.ImportOptions{Profile: model.UnixFSV1})
		if got.CID != plain.CID || got.Tensors != 0 || len(got.Warnings) != 1 ||
			!strings.Contains(got.Warnings[0], cause) || !strings.Contains(got.Warnings[0], `"weights"`) {
			t.Errorf("%s: got %+v, want %s", cause, got, plain.CID)
		}
	}
}

func TestFoldersKeepNamesAndLeaveHiddenEntriesOut(t *testing.T) {
	root := filepath.Join(t.TempDir(), ".root")
	names := []string{"a b.txt", "sub", "Ωμέγα", "模型"}
	for _, name := range []string{"a b.txt", "Ωμέγα", "模型", ".git/config", "sub/.env"} {
		write(t, root, name, []byte("12345"))
	}
	var calls [][2]int64
	s, got := mustImport(t, root, model.ImportOptions{Progress: func(done, total int64) { calls = append(calls, [2]int64{done, total}) }})
	var linked []string
	for _, l := range s.node(t, got.CID).Links() {
		linked = append(linked, l.Name)
	}
	if !slices.Equal(linked, names) || got.Files != 3 || got.Bytes != 15 || !slices.Equal(got.Hidden, []string{".git", "sub/.env"}) {
		t.Errorf("got %q, %+v", linked, got)
	}
	if !slices.Equal(calls, [][2]int64{{0, 15}, {5, 15}, {10, 15}, {15, 15}}) {
		t.Errorf("progress went %v", calls)
	}
	if _, all := mustImport(t, root, model.ImportOptions{Hidden: true}); all.Files != 5 || all.Hidden != nil {
		t.Errorf("with hidden files: %+v", all)
	}
}

func TestAFileThatChangesIsAnError(t *testing.T) {
	for name, change := range map[string]func(path string) error{
		"truncated": func(path string) error { return os.Truncate(path, 10) },
		"grown":     func(path string) error { return os.Truncate(path, 100*mib) },
		"edited": func(path string) error {
			f, err := os.OpenFile(path, os.O_WRONLY, 0)
			if err == nil {
				_, err = io.WriteString(f, "x")
			}
			return errors.Join(err, f.Close())
		},
	} {
		path := write(t, t.TempDir(), "f", make([]byte, 8*mib))
		must(t, os.Chtimes(path, time.Time{}, time.Unix(1e9, 0)))
		once := sync.OnceValue(func() error { return change(path) })
		_, err := model.Import(t.Context(), path, func(model.Block) error { return once() }, model.ImportOptions{})
		if err == nil || !strings.Contains(err.Error(), "changed while") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestImportStopsAtAnyFailedPutAndOnCancel(t *testing.T) {
	root := t.TempDir()
	write(t, root, "a", samples(noise(1, 2*mib))[0].file)
	write(t, root, "sub/b", noise(2, 10))
	s, _ := mustImport(t, root, model.ImportOptions{})
	full := errors.New("the disk is full")
	for n := range int64(len(s.blocks)) {
		var calls atomic.Int64
		_, err := model.Import(t.Context(), root, func(model.Block) error {
			if calls.Add(1) == n+1 {
				return full
			}
			return nil
		}, model.ImportOptions{})
		if !errors.Is(err, full) {
			t.Errorf("failing put %d: got %v", n, err)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	if _, err := model.Import(ctx, root, func(model.Block) error { cancel(); return nil }, model.ImportOptions{}); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: got %v", err)
	}
}

func TestImportReusesItsBuffers(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(2))
	path := write(t, t.TempDir(), "sparse", nil)
	must(t, os.Truncate(path, 128*mib))
	for _, p := range profiles[1:] {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		_, err := model.Import(t.Context(), path, discard, model.ImportOptions{Profile: p})
		runtime.ReadMemStats(&after)
		if used := after.TotalAlloc - before.TotalAlloc; err != nil || used > 16*mib {
			t.Errorf("%s: allocated %d bytes, %v", p, used, err)
		}
	}
}

func TestBadArgumentsAreRefused(t *testing.T) {
	root := t.TempDir()
	if _, err := model.Import(t.Context(), root, discard, model.ImportOptions{Profile: "v9"}); err == nil || !strings.Contains(err.Error(), "tensor-v1") {
		t.Errorf("an unknown profile: got %v", err)
	}
	if _, err := model.Import(t.Context(), filepath.Join(root, "none"), discard, model.ImportOptions{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing path: got %v", err)
	}
	write(t, root, strings.Repeat("d/", 129)+"f", nil)
	if _, err := model.Import(t.Context(), root, discard, model.ImportOptions{}); err == nil || !strings.Contains(err.Error(), "128 folders deep") {
		t.Errorf("a deep tree: got %v", err)
	}
}

func BenchmarkImport(b *testing.B) {
	root := b.TempDir()
	for i := range 5000 {
		write(b, root, fmt.Sprint("5000 files/", i), noise(byte(i), 4096))
	}
	write(b, root, "50000 tensors", tinyTensors(50_000))
	write(b, root, "256 MiB", noise(1, 256*mib))
	for _, name := range []string{"5000 files", "50000 tensors", "256 MiB"} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				got, err := model.Import(b.Context(), filepath.Join(root, name), discard, model.ImportOptions{})
				must(b, err)
				b.SetBytes(got.Bytes)
			}
		})
	}
}
