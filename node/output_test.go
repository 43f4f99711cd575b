package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
)

// twoVersions returns a model in one file, and its next version in shards.
func twoVersions() (v1, v2 tree) {
	same := random(9, 2*mib+1)
	v1 = tree{"config.json": []byte("1"), "vocab": same, "model.safetensors": weights(synth.Spec{Size: 3 * mib, Seed: 1}), "old/x": []byte("x")}
	v2 = tree{
		"config.json": []byte("2"), "vocab": same, "old": []byte("now a file"),
		"model-1.safetensors": weights(synth.Spec{Size: 2 * mib, Seed: 2}), "model-2.safetensors": weights(synth.Spec{Size: 2 * mib, Seed: 3}),
	}
	return v1, v2
}

func wantAlone(t *testing.T, path string) {
	t.Helper()
	if entries := must(os.ReadDir(filepath.Dir(path))); len(entries) != 1 {
		t.Errorf("left %v beside the output", entries)
	}
}

func wantWarning(t *testing.T, got node.Got, text string) {
	t.Helper()
	if !strings.Contains(strings.Join(got.Warnings, "\n"), text) {
		t.Errorf("the warnings %q lack %q", got.Warnings, text)
	}
}

func TestReplaceLeavesExactlyTheRefAndGoesOnServingIt(t *testing.T) {
	t.Parallel()
	v1, v2 := twoVersions()
	seeder, n := newNode(t), newNode(t)
	ref1, ref2 := share(t, seeder, v1), share(t, seeder, v2)
	out := get(t, n, ref1, node.GetOptions{FetchOptions: from(seeder)}).Path
	reader := must(os.Open(filepath.Join(out, "config.json")))
	if runtime.GOOS == "windows" { // which renames no folder with an open file in it
		reader.Close()
	}
	defer reader.Close()

	got := get(t, n, ref2, node.GetOptions{FetchOptions: from(seeder), Output: out, Replace: true})
	v2.check(t, out)
	wantAlone(t, out)
	if fetched := bytesFrom(got, seeder.ID()); fetched > v2.size()-mib {
		t.Errorf("fetched %d of %d bytes, though one file had not changed", fetched, v2.size())
	}
	if text := make([]byte, 1); runtime.GOOS != "windows" && (must(reader.Read(text)) != 1 || text[0] != '1' || got.Warnings != nil) {
		t.Errorf("a reader of the old version saw %q; warnings %q", text, got.Warnings)
	}
	v2.check(t, get(t, newNode(t), ref2, node.GetOptions{FetchOptions: from(n)}).Path)

	// The references into what was removed mislead nobody.
	get(t, n, ref1, node.GetOptions{FetchOptions: from(seeder), Output: out, Replace: true})
	v1.check(t, out)
}

func TestReplaceTakesDeltasAgainstTheFolderThatItReplaces(t *testing.T) {
	t.Parallel()
	spec := synth.Spec{Size: 8 * mib, Seed: 1}
	old := tree{"model.safetensors": weights(spec)}
	spec.Retrained = []int{3}
	next, seeder, n := tree{"model.safetensors": weights(spec)}, newNode(t), newNode(t)
	o := node.GetOptions{FetchOptions: from(seeder), Replace: true}
	first := get(t, n, share(t, seeder, old), o)
	o.Output, o.Base = first.Path, first.CID
	got := get(t, n, share(t, seeder, next), o)
	next.check(t, got.Path)
	if got.WireBytes-got.DuplicateBytes > spec.LayerSize(3)+64*kib {
		t.Errorf("%+v for a layer of %d bytes", got.Transfer, spec.LayerSize(3))
	}
	next.check(t, get(t, newNode(t), got.CID, node.GetOptions{FetchOptions: from(n)}).Path)
}

func TestForceMergesAndNamesTheWeightsThatItLeaves(t *testing.T) {
	t.Parallel()
	v1, v2 := twoVersions()
	delete(v2, "old")
	v2["config.json"] = v1["config.json"]
	n, out := newNode(t), v1.write(t)
	ref := share(t, n, v2)
	if err := startGet(t.Context(), t, n, ref, node.GetOptions{Output: out}).fails(t, "other weights"); !errors.Is(err, fs.ErrExist) {
		t.Error(err)
	}
	v1.check(t, out)
	got := get(t, n, ref, node.GetOptions{Output: out, Force: true})
	wantWarning(t, got, `"model.safetensors"`)
	if !slices.Equal(got.LeftBehind, []string{"model.safetensors"}) {
		t.Errorf("left behind: %q", got.LeftBehind)
	}
	maps.Copy(v1, v2)
	v1.check(t, out)
}

func TestReplaceWarnsOfAPinThatItBreaks(t *testing.T) {
	t.Parallel()
	v1, v2 := twoVersions()
	n, out := newNode(t), v1.write(t)
	pinned := must(n.Add(t.Context(), out, node.AddOptions{InPlace: true})).CID
	got := get(t, n, share(t, n, v2), node.GetOptions{Output: out, Replace: true})
	wantWarning(t, got, pinned+" is no longer whole")
	if len(got.Warnings) != 1 && runtime.GOOS != "windows" {
		t.Errorf("warnings: %q", got.Warnings)
	}
}

func TestGetsToOneOutputTakeTurns(t *testing.T) {
	t.Parallel()
	files := modelFolder()
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	for name, o := range map[string]node.GetOptions{"plain": {}, "replace": {Replace: true}, "tensors": {Tensors: []string{"*"}}} {
		o.FetchOptions, o.Output = from(origin), filepath.Join(t.TempDir(), "new", "out")
		one := newNode(t)
		var gets []*running
		for _, n := range []*node.Node{one, one, newNode(t), newNode(t)} {
			gets = append(gets, startGet(t.Context(), t, n, origin.ref(), o))
		}
		for _, r := range gets {
			r.ok(t)
		}
		wantAlone(t, o.Output)
		if name != "tensors" {
			files.check(t, o.Output)
		}
	}
}

func TestAGetThatWaitsSaysSoAndDoesNotTimeOut(t *testing.T) {
	t.Parallel()
	files := tree{"model": weights(synth.Spec{Tensors: 40, TensorSize: 300 * kib})}
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(25))
	o := node.GetOptions{FetchOptions: from(origin), Output: filepath.Join(t.TempDir(), "out")}
	var done, waited atomic.Int64
	o.Progress = func(p node.Progress) { done.Store(p.Done) }
	first := startGet(t.Context(), t, newNode(t), origin.ref(), o)
	eventually(t, "the first is under way", func() bool { return done.Load() > 0 })

	n, began := newNode(t), time.Now()
	ref := share(t, n, files)
	o.FetchOptions = node.FetchOptions{Timeout: 200 * time.Millisecond, Progress: func(p node.Progress) {
		if strings.Contains(p.Note, "waiting for another") {
			waited.Store(int64(time.Since(began)))
		}
	}}
	second := startGet(t.Context(), t, n, ref, o)
	eventually(t, "the second has outwaited its timeout", func() bool { return time.Duration(waited.Load()) > 3*o.Timeout })
	origin.melt()
	first.ok(t)
	files.check(t, second.ok(t).Path)
}

func TestWhatIsAtTheOutputIsHashedAndNotFetched(t *testing.T) {
	t.Parallel()
	files := modelFolder()
	files["big"] = random(5, 12*mib)
	for _, profile := range []model.Profile{model.TensorV1, model.UnixFSV0} {
		origin := newPuppet(t, importBlocks(t, files, profile), script{})
		out := files.write(t)
		before := must(os.Stat(filepath.Join(out, "big")))
		for _, o := range []node.GetOptions{{}, {Force: true}, {Replace: true}, {Keep: true}} {
			n := newNode(t)
			o.FetchOptions, o.Output = from(origin), out
			got := get(t, n, origin.ref(), o)
			same := os.SameFile(before, must(os.Stat(filepath.Join(out, "big")))) || runtime.GOOS == "windows"
			if fetched := bytesFrom(got, origin.ID()); fetched > 32*kib || got.Bytes != files.size() || !same {
				t.Errorf("%s, %+v: fetched %d of %d bytes; the same file: %v", profile, o, fetched, got.Bytes, same)
			}
			files.check(t, out)
			files.check(t, get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(n)}).Path)
		}

		damaged := bytes.Clone(files["big"])
		damaged[len(damaged)-1]++
		must(0, os.WriteFile(filepath.Join(out, "big"), damaged, 0o644))
		o := node.GetOptions{FetchOptions: from(origin), Output: out}
		startGet(t.Context(), t, newNode(t), origin.ref(), o).fails(t, "big already exists")
		o.Force = true
		got := get(t, newNode(t), origin.ref(), o)
		if fetched := bytesFrom(got, origin.ID()); fetched > 3*mib || got.Bytes != files.size() {
			t.Errorf("%s: one wrong byte cost %d, of %d", profile, fetched, got.Bytes)
		}
		files.check(t, out)
	}
}

func TestASelectionOfOtherTensorsIsNotTakenForTheSame(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	ref := func(seed uint64) string { return share(t, n, tree{"": weights(synth.Spec{Size: 2 * mib, Seed: seed})}) }
	o := node.GetOptions{Tensors: []string{"*"}}
	want := readTree(t, get(t, n, ref(2), o).Path)
	o.Output = get(t, n, ref(1), o).Path
	startGet(t.Context(), t, n, ref(2), o).fails(t, "already exists")
	o.Force = true
	for range 2 {
		want.check(t, get(t, n, ref(2), o).Path)
	}
}

func TestSelectionsOfFilesAddUpInOneFolder(t *testing.T) {
	t.Parallel()
	files := tree{"a.json": []byte("a"), "b.json": []byte("b"), "m.bin": random(1, 3*mib), "original/m.pth": random(2, 3*mib)}
	seeder, n, out := newNode(t), newNode(t), filepath.Join(t.TempDir(), "out")
	ref := share(t, seeder, files)
	want := tree{}
	for _, c := range []struct {
		include, exclude, adds []string
	}{
		{[]string{"*.json"}, []string{"b.*"}, []string{"a.json"}},
		{[]string{"*.bin"}, nil, []string{"m.bin"}},
		{[]string{"b.json"}, nil, []string{"b.json"}},
		{nil, []string{"original/*"}, nil},
		{nil, nil, []string{"original/m.pth"}},
	} {
		if _, err := os.Stat(filepath.Join(out, "original")); err == nil {
			t.Error("a folder was made for files that were left out")
		}
		got := get(t, n, ref, node.GetOptions{FetchOptions: from(seeder), Output: out, Include: c.include, Exclude: c.exclude})
		size := -want.size()
		for _, name := range c.adds {
			want[name] = files[name]
		}
		want.check(t, out)
		if got.Warnings != nil || bytesFrom(got, seeder.ID()) > size+want.size()+32*kib {
			t.Errorf("%+v: %+v", c, got)
		}
	}
	wantWarning(t, get(t, n, ref, node.GetOptions{Exclude: []string{"*.typo"}}), `no file was excluded by "*.typo"`)
	startGet(t.Context(), t, n, ref, node.GetOptions{Exclude: []string{"*"}}).fails(t, "every file is excluded")
	startGet(t.Context(), t, n, ref, node.GetOptions{Exclude: []string{"a"}, Keep: true}).fails(t, "kept whole")
	startGet(t.Context(), t, n, ref+"/m.bin", node.GetOptions{Exclude: []string{"a"}}).fails(t, "this is a file")
}

func TestExcludeNarrowsTheFilesThatTensorsComeFrom(t *testing.T) {
	t.Parallel()
	n := newNode(t)
	files := tree{"a/m.safetensors": weights(synth.Spec{Size: mib, Seed: 1}), "b/m.safetensors": weights(synth.Spec{Size: mib, Seed: 2})}
	ref, all := share(t, n, files), []string{"*"}
	want := readTree(t, get(t, n, ref+"/b", node.GetOptions{Tensors: all}).Path)
	want.check(t, get(t, n, ref, node.GetOptions{Tensors: all, Exclude: []string{"a"}}).Path)
}

func TestWhatIsInTheWayIsFoundBeforeTheDownload(t *testing.T) {
	t.Parallel()
	files := tree{"a": []byte("a"), "d/big": random(1, 20*mib)}
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), script{})
	for name, c := range map[string]struct {
		there tree
		force bool
		text  string
	}{
		"a file differs":       {tree{"d/big": []byte("mine")}, false, "big already exists"},
		"a folder for a file":  {tree{"d/big/x": []byte("mine")}, true, "is a folder"},
		"a file for a folder":  {tree{"d": []byte("mine")}, false, "d already exists"},
		"a file for the whole": {tree{"": []byte("mine")}, false, "already exists"},
		"an unrelated folder":  {tree{"notes": []byte("mine")}, false, "already exists"},
	} {
		out, before := c.there.write(t), origin.reads()
		startGet(t.Context(), t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(origin), Output: out, Force: c.force}).fails(t, c.text)
		c.there.check(t, out)
		wantAlone(t, out)
		if reads := origin.reads() - before; reads > 4 {
			t.Errorf("%s: %d blocks were fetched", name, reads)
		}
		files.check(t, get(t, newNode(t), origin.ref(), node.GetOptions{FetchOptions: from(origin), Output: out, Replace: true}).Path)
	}
}

func TestAnInterruptedReplaceLeavesTheOldVersionAndResumes(t *testing.T) {
	t.Parallel()
	old, files := tree{"model": random(1, 12*mib), "gone": {1}}, tree{"model": weights(synth.Spec{Tensors: 40, TensorSize: 300 * kib})}
	origin := newPuppet(t, importBlocks(t, files, model.TensorV1), freezeAt(25))
	o := node.GetOptions{FetchOptions: from(origin), Output: old.write(t), Replace: true}
	var done atomic.Int64
	o.Progress = func(p node.Progress) { done.Store(p.Done) }
	ctx, cancel := context.WithCancel(t.Context())
	first := startGet(ctx, t, newNode(t), origin.ref(), o)
	eventually(t, "some of it is written", func() bool { return done.Load() > 4*mib })
	cancel()
	first.fails(t)
	old.check(t, o.Output)
	origin.melt()
	got := get(t, newNode(t), origin.ref(), o)
	files.check(t, o.Output)
	wantAlone(t, o.Output)
	if fetched := bytesFrom(got, origin.ID()); fetched > files.size()-3*mib {
		t.Errorf("fetched %d of %d bytes", fetched, files.size())
	}
}

func TestAnOutputThatCannotBeMeantOrMadeLeavesNothing(t *testing.T) {
	t.Parallel()
	n, dir := newNode(t), t.TempDir()
	ref := share(t, n, tree{"f": []byte("f")})
	for _, output := range []string{"s3://bucket/m", "s3:/bucket/m", "gs://b", "hf://org/m", "file:///m", "cache::s3://b/m", "host:/m", "me@host:m", "~/m", "a\x00b"} {
		if err := startGet(t.Context(), t, n, ref, node.GetOptions{Dir: dir, Output: output}).fails(t, fmt.Sprintf("%q", output)); !errors.Is(err, node.ErrInvalid) {
			t.Error(err)
		}
	}
	startGet(t.Context(), t, n, ref, node.GetOptions{Dir: dir, Output: "a/b/" + strings.Repeat("x", 300)}).fails(t)
	startGet(t.Context(), t, n, ref, node.GetOptions{Dir: dir, Output: "a/b/c", Include: []string{"none"}}).fails(t, "no file matches")
	if left := must(os.ReadDir(dir)); len(left) > 0 {
		t.Errorf("left %v", left)
	}
	if runtime.GOOS != "windows" {
		get(t, n, ref, node.GetOptions{Dir: dir, Output: "./s3:/m"})
		get(t, n, ref, node.GetOptions{Dir: dir, Output: "llama:7b"})
	}
}
