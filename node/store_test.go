package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

func inRepo(dir string) func(*node.Config) { return func(c *node.Config) { c.Repo = dir } }

func noError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func storeTree(t testing.TB, n *node.Node, files tree, o node.AddOptions) string {
	t.Helper()
	return must(n.Add(t.Context(), files.write(t), o)).CID
}

// flipStored damages the closed repo where it holds some bytes.
func flipStored(t testing.TB, repo string, content []byte) {
	t.Helper()
	for _, path := range must(filepath.Glob(filepath.Join(repo, "store", "badger", "*.vlog"))) {
		data := must(os.ReadFile(path))
		if at := bytes.Index(data, content); at >= 0 {
			data[at+len(content)/2] ^= 4
			noError(t, os.WriteFile(path, data, 0o600))
			return
		}
	}
	t.Fatal("no value log holds those bytes")
}

func overwrite(t testing.TB, path string, offset int64) {
	t.Helper()
	f := must(os.OpenFile(path, os.O_WRONLY, 0))
	must(f.WriteAt([]byte("edited!"), offset))
	noError(t, f.Close())
}

func wantWhole(t testing.TB, n *node.Node) {
	t.Helper()
	if found := must(n.Verify(t.Context(), "", node.VerifyOptions{})); !found.Whole || found.Blocks == 0 {
		t.Fatalf("%+v", found)
	}
	for _, p := range must(n.CheckPins(t.Context())) {
		if p.Problem != "" {
			t.Fatalf("%+v", p)
		}
	}
}

// layered is a model whose tensors, and whose list of them, lie in the value log.
func layered() (file []byte, layout *model.Layout) {
	file = weights(synth.Spec{Tensors: 40, TensorSize: 32 * kib, Seed: 7})
	return file, must(model.Parse(bytes.NewReader(file), int64(len(file))))
}

func TestVerifyNamesTheDamagedTensorAndRepairFetchesOnlyThat(t *testing.T) {
	t.Parallel()
	file, layout := layered()
	files, victim, dir := tree{"a/model.safetensors": file, "b/copy.safetensors": file}, layout.Tensors[5], t.TempDir()
	n := newNode(t, inRepo(dir))
	root := storeTree(t, n, files, node.AddOptions{Name: "org/model"})
	noError(t, n.Close())
	flipStored(t, dir, file[victim.Offset:][:64])

	n = newNode(t, inRepo(dir))
	found := must(n.Verify(t.Context(), "org/model", node.VerifyOptions{}))
	if found.Whole || found.BadBlocks != 1 || len(found.Damage) != 2 {
		t.Fatalf("%+v", found)
	}
	for i, name := range []string{"a/model.safetensors", "b/copy.safetensors"} {
		d := found.Damage[i]
		if d.File != name || d.Offset != victim.Offset || d.Size != victim.Size || !slices.Equal(d.Tensors, []string{victim.Name}) || d.Root != root {
			t.Errorf("got %+v, want %+v of %s", d, victim, name)
		}
	}
	if pins := must(n.CheckPins(t.Context())); pins[0].Problem == "" {
		t.Error("the pin does not say that it is not whole")
	}
	found = must(n.Verify(t.Context(), "", node.VerifyOptions{Repair: true}))
	if found.Whole || len(found.Warnings) != 1 {
		t.Fatalf("with no peer: %+v", found)
	}

	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	found = must(n.Verify(t.Context(), "", node.VerifyOptions{Repair: true, FetchOptions: from(origin)}))
	if _, sent := origin.log(); !found.Whole || found.RepairedBlocks != 1 || len(sent) != 1 || !found.Damage[0].Repaired {
		t.Fatalf("%d blocks were sent: %+v", len(sent), found)
	}
	wantWhole(t, n)
	files.check(t, get(t, n, root, node.GetOptions{}).Path)
}

func TestALostBranchStopsGCUntilItIsRepaired(t *testing.T) {
	t.Parallel()
	file, layout := layered()
	files, dir := tree{"": file}, t.TempDir()
	all := importBlocks(t, files, model.TensorV1)
	n := newNode(t, inRepo(dir))
	root := storeTree(t, n, files, node.AddOptions{})
	noError(t, n.Close())
	flipStored(t, dir, all.data[all.root][:200])
	flipStored(t, dir, file[layout.Tensors[9].Offset:][:64])

	n = newNode(t, inRepo(dir))
	_, err := n.GC(t.Context())
	wantError(t, err, "tswap verify --repair "+root, "tswap pin rm "+root)
	origin := newPuppet(t, all, script{})
	found := must(n.Verify(t.Context(), root, node.VerifyOptions{Repair: true, FetchOptions: from(origin)}))
	if _, sent := origin.log(); !found.Whole || found.RepairedBlocks != 2 || len(sent) != 2 {
		t.Fatalf("%d blocks were sent: %+v", len(sent), found)
	}
	if c := must(n.GC(t.Context())); c.Blocks != 0 {
		t.Errorf("%+v", c)
	}
	wantWhole(t, n)
}

func TestAPinSaysWhenItsFilesChangeAndIsWholeWhenTheyComeBack(t *testing.T) {
	t.Parallel()
	file, layout := layered()
	for why, spoil := range map[string]func(path string){
		"has changed":      func(path string) { overwrite(t, path, layout.Tensors[30].Offset) },
		"cut short":        func(path string) { noError(t, os.Truncate(path, layout.Tensors[30].Offset)) },
		"moved or deleted": func(path string) { noError(t, os.Rename(path, path+".moved")) },
	} {
		n, path := newNode(t), tree{"": file}.write(t)
		must(n.Add(t.Context(), path, node.AddOptions{InPlace: true}))
		wantWhole(t, n)
		spoil(path)
		if p := must(n.CheckPins(t.Context()))[0]; !strings.Contains(p.Problem, why) {
			t.Errorf("%s: %+v", why, p)
		}
		found := must(n.Verify(t.Context(), "", node.VerifyOptions{}))
		if found.Whole || len(found.Damage) != 1 || !strings.Contains(found.Damage[0].Problem, why) {
			t.Fatalf("%s: %+v", why, found)
		}
		if names := found.Damage[0].Tensors; why != "moved or deleted" && (len(names) == 0 || names[0] != layout.Tensors[30].Name) {
			t.Errorf("%s: %q", why, names)
		}
		noError(t, os.WriteFile(path, file, 0o644))
		wantWhole(t, n)
	}
}

func TestAnEditedSmallFileOfKubosLayoutDoesNotStopGC(t *testing.T) {
	t.Parallel()
	n, dir := newNode(t), tree{"config.json": []byte(`{"layers": 16}`), "other": random(1, kib)}.write(t)
	root := must(n.Add(t.Context(), dir, node.AddOptions{InPlace: true, Profile: model.UnixFSV0})).CID
	overwrite(t, filepath.Join(dir, "config.json"), 0)
	startGet(t.Context(), t, n, root, node.GetOptions{}).fails(t) // drops the reference
	must(n.GC(t.Context()))
	if s := must(n.Stats(t.Context())); s.Blocks != 2 {
		t.Errorf("%+v", s)
	}
	must(n.Unpin(t.Context(), root))
	if c := must(n.GC(t.Context())); c.Blocks != 1 || c.References != 1 {
		t.Errorf("%+v", c)
	}
}

func TestAFileThatChangesDuringATransferGivesNoWrongByte(t *testing.T) {
	t.Parallel()
	files := tree{"": random(1, 6*mib)}
	for _, hasCopy := range []bool{true, false} {
		origin, n := newNode(t), newNode(t)
		if hasCopy {
			share(t, origin, files)
		}
		path := files.write(t)
		root := must(origin.Add(t.Context(), path, node.AddOptions{InPlace: true})).CID
		// The file is read only as it is asked for, so the edit falls between two reads.
		ctx, giveUp := context.WithCancel(t.Context())
		defer giveUp()
		f := must(n.Open(ctx, root, from(origin)))
		got := make([]byte, mib)
		must(f.ReadAt(got, 0))
		overwrite(t, path, 5*mib+9)
		read := make(chan error)
		go func() {
			_, err := f.ReadAt(got, 5*mib)
			read <- err
		}()
		if !hasCopy {
			eventually(t, "the reference is dropped", func() bool { return must(origin.Stats(ctx)).InPlaceBytes == 5*mib })
			giveUp()
		}
		if err := <-read; (err == nil) != hasCopy || hasCopy && !bytes.Equal(got, files[""][5*mib:]) {
			t.Fatalf("with another copy: %v; %v", hasCopy, err)
		}
		noError(t, f.Close())
		if p := peerOf(n, origin.ID()); p.BanReason != "" {
			t.Errorf("a wrong block was sent: %+v", p)
		}
		if p := must(origin.CheckPins(t.Context()))[0]; (p.Problem == "") != hasCopy {
			t.Errorf("with another copy: %v; %+v", hasCopy, p)
		}
	}
}

func TestAFileThatChangesDuringAnAddIsNeverTakenAsWhole(t *testing.T) {
	t.Parallel()
	n, path := newNode(t), tree{"": random(1, 16*mib)}.write(t)
	ctx, stop := context.WithCancel(t.Context())
	var writer sync.WaitGroup
	writer.Go(func() {
		f := must(os.OpenFile(path, os.O_WRONLY, 0))
		defer f.Close()
		for i, last := 0, false; !last; i++ {
			last = ctx.Err() != nil
			must(f.WriteAt(fmt.Append(nil, i), 0))
		}
	})
	_, err := n.Add(t.Context(), path, node.AddOptions{InPlace: true})
	stop()
	writer.Wait()
	pins := must(n.CheckPins(t.Context()))
	if err != nil {
		wantError(t, err, "changed while it was being added")
	}
	if err != nil && len(pins) > 0 || err == nil && pins[0].Problem == "" {
		t.Fatalf("%v: %+v", err, pins)
	}
}

func TestGCIsSafeBesideAddsFetchesAndServing(t *testing.T) {
	t.Parallel()
	n, origin, reader := newNode(t), newNode(t), newNode(t)
	ctx, stop := context.WithCancel(t.Context())
	var collector sync.WaitGroup
	collector.Go(func() {
		for ctx.Err() == nil {
			if _, err := n.GC(ctx); err != nil && ctx.Err() == nil {
				t.Error(err)
			}
		}
	})
	defer collector.Wait()
	defer stop()
	// The same blocks are garbage and are needed again, in each way, over and over.
	files := tree{"w": random(1, 2*mib+5), "d/small": random(2, 3*kib)}
	source, root := files.write(t), share(t, origin, files)
	var archive bytes.Buffer
	noError(t, origin.ExportCAR(ctx, root, &archive, node.FetchOptions{}))
	for round := range 8 {
		switch round % 4 {
		case 0:
			must(n.Add(ctx, source, node.AddOptions{}))
		case 1:
			must(n.Pin(ctx, root, node.PinOptions{FetchOptions: from(origin)}))
		case 2:
			get(t, n, root, node.GetOptions{FetchOptions: from(origin), Keep: true})
		case 3:
			must(n.ImportCAR(ctx, bytes.NewReader(archive.Bytes()), node.ImportOptions{}))
		}
		wantWhole(t, n)
		got := get(t, reader, root, node.GetOptions{FetchOptions: from(n)})
		files.check(t, got.Path)
		noError(t, os.RemoveAll(got.Path))
		must(n.Unpin(ctx, root))
	}
	files.check(t, source)
}

func TestGCSparesAFetchThatIsUnderWay(t *testing.T) {
	t.Parallel()
	files, n := tree{"": random(1, 5*mib)}, newNode(t)
	all := importBlocks(t, files, model.TensorV1)
	origin := newPuppet(t, all, script{read: func(p *puppet, nth int, _ cid.Cid, block []byte) []byte {
		if nth > 3 {
			<-p.thaw
		}
		return block
	}})
	done := make(chan error)
	go func() {
		_, err := n.Pin(t.Context(), all.ref(), node.PinOptions{FetchOptions: from(origin)})
		done <- err
	}()
	eventually(t, "some blocks are stored", func() bool { return must(n.Stats(t.Context())).Blocks >= 2 })
	if c := must(n.GC(t.Context())); c.Blocks != 0 {
		t.Errorf("%+v", c)
	}
	origin.melt()
	noError(t, <-done)
	wantWhole(t, n)
}

func TestAStorageLimitCollectsByItself(t *testing.T) {
	t.Parallel()
	n := newNode(t, func(c *node.Config) { c.StorageLimit = 10 * mib })
	old := storeTree(t, n, tree{"": random(1, 6*mib)}, node.AddOptions{})
	must(n.Unpin(t.Context(), old))
	storeTree(t, n, tree{"": random(2, 6*mib)}, node.AddOptions{})
	eventually(t, "the repo is under its limit", func() bool { return must(n.Stats(t.Context())).DiskBytes <= 10*mib })
	wantWhole(t, n)
}

func TestStatsCountSharedBytesOnceInStoredSize(t *testing.T) {
	t.Parallel()
	n, shared := newNode(t), random(1, 2*mib)
	storeTree(t, n, tree{"a": shared, "d/b": shared, "c": []byte("abc")}, node.AddOptions{})
	share(t, n, tree{"": random(2, mib)})
	s := must(n.Stats(t.Context()))
	if s.Pins != 2 || s.LogicalBytes != 5*mib+3 || s.InPlaceBytes != mib || s.StoredBytes/kib != 2*kib || s.DiskBytes < s.StoredBytes {
		t.Errorf("%+v", s)
	}
}

func TestANameLeadsToThePinLastGivenIt(t *testing.T) {
	t.Parallel()
	n, named := newNode(t), node.AddOptions{Name: "org/模型"}
	first := storeTree(t, n, tree{"": []byte("1")}, named)
	second := storeTree(t, n, tree{"": []byte("2")}, named)
	storeTree(t, n, tree{"": []byte("1")}, node.AddOptions{})
	if p := must(n.PinNamed(named.Name)); p.CID != second {
		t.Errorf("%+v", p)
	}
	storeTree(t, n, tree{"": []byte("1")}, named)
	if p := must(n.PinNamed(named.Name)); p.CID != first {
		t.Errorf("%+v", p)
	}
	_, err := n.Unpin(t.Context(), named.Name)
	wantError(t, err, "2 pins are named")
	must(n.Unpin(t.Context(), first))
	if gone := must(n.Unpin(t.Context(), named.Name)); gone != second {
		t.Errorf("unpinned %s", gone)
	}
	if _, err := n.PinNamed(named.Name); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}
	for _, name := range []string{first, strings.Repeat("x", 513)} {
		if _, err := n.Pin(t.Context(), first, node.PinOptions{Name: name}); !errors.Is(err, node.ErrInvalid) {
			t.Error(err)
		}
	}
}
