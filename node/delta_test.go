package node_test

import (
	"os"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/tensorswap"
)

func TestTheNextVersionFetchesOnlyItsNewLayer(t *testing.T) {
	t.Parallel()
	spec := synth.Spec{Size: 8 * mib, Seed: 1}
	old := tree{"": weights(spec)}
	spec.Retrained = []int{3}
	next, seeder := tree{"": weights(spec)}, newNode(t)
	oldRef, nextRef := share(t, seeder, old), share(t, seeder, next)
	for name, hold := range map[string]func(*node.Node) string{
		"in Badger": func(n *node.Node) string {
			must(n.Pin(t.Context(), oldRef, node.PinOptions{FetchOptions: from(seeder)}))
			return ""
		},
		"in the file that is being replaced": func(n *node.Node) string {
			return get(t, n, oldRef, node.GetOptions{FetchOptions: from(seeder)}).Path
		},
	} {
		n := newNode(t)
		got := get(t, n, nextRef, node.GetOptions{FetchOptions: from(seeder), Output: hold(n), Force: true})
		next.check(t, got.Path)
		if got.WireBytes-got.DuplicateBytes > spec.LayerSize(3)+64*kib || got.ReusedBytes < 7*mib {
			t.Errorf("%s: %+v for a layer of %d bytes", name, got.Transfer, spec.LayerSize(3))
		}
	}
}

func TestAnEditedDownloadIsNeverReused(t *testing.T) {
	t.Parallel()
	files, seeder, n := tree{"": random(1, 3*mib)}, newNode(t), newNode(t)
	o := node.GetOptions{FetchOptions: from(seeder)}
	ref := share(t, seeder, files)
	f := must(os.OpenFile(get(t, n, ref, o).Path, os.O_WRONLY, 0))
	must(f.WriteAt([]byte("edit"), mib+5))
	f.Close()
	got := get(t, n, ref, o)
	files.check(t, got.Path)
	if bytesFrom(got, seeder.ID()) != mib {
		t.Errorf("fetched %d bytes, want the one edited block", bytesFrom(got, seeder.ID()))
	}
}

func TestCompressionFollowsBothSidesSettings(t *testing.T) {
	t.Parallel()
	const auto, on, off = tensorswap.CompressAuto, tensorswap.CompressOn, tensorswap.CompressOff
	floats := tree{"": weights(synth.Spec{Size: 4 * mib})}
	for _, c := range []struct {
		seeder, fetcher tensorswap.Compression
		files           tree
		least, most     float64
	}{
		{on, auto, floats, 0.6, 0.72},
		{auto, on, floats, 0.6, 0.72},
		{auto, auto, floats, 0.6, 0.72}, // the link is slow
		{on, off, floats, 1, 1.02},
		{off, on, floats, 1, 1.02},
		{on, on, tree{"": []byte(strings.Repeat(`{"token": 12345},`, 50_000))}, 0, 0.05},
		{on, on, tree{"": random(1, 2*mib)}, 1, 1.001},
	} {
		seeder := newNode(t, func(cfg *node.Config) {
			cfg.Compression = c.seeder
			if c.seeder == auto && c.fetcher == auto {
				cfg.UploadLimit = mib // slower than the codec, even under the race detector
			}
		})
		n := newNode(t, func(cfg *node.Config) { cfg.Compression = c.fetcher })
		got := get(t, n, share(t, seeder, c.files), node.GetOptions{FetchOptions: from(seeder)})
		c.files.check(t, got.Path)
		if ratio := float64(got.WireBytes) / float64(got.Bytes); ratio < c.least || ratio > c.most {
			t.Errorf("seeder %s, fetcher %s: %.3f of the size on the wire, want %v to %v", c.seeder, c.fetcher, ratio, c.least, c.most)
		}
	}
}

func TestDeltasSendOnlyTheDifference(t *testing.T) {
	t.Parallel()
	base := synth.Spec{Tensors: 4, TensorSize: mib + 64*kib, Seed: 1}
	step, tuned, unrelated := base, base, base
	step.Nudged, tuned.FineTune, unrelated.Seed = 0.01, 0.02, 2
	old := tree{"old name": weights(base)}
	for name, c := range map[string]struct {
		next                 synth.Spec
		seederHas, nodeHas   bool
		bitswap, warns, gone bool
		least, most          float64
	}{
		"a training step":         {next: step, seederHas: true, nodeHas: true, most: 0.02},
		"a full fine-tune":        {next: tuned, seederHas: true, nodeHas: true, least: 0.1, most: 0.55},
		"an unrelated model":      {next: unrelated, seederHas: true, nodeHas: true, least: 0.6, most: 1.01},
		"the seeder lacks it":     {next: step, nodeHas: true, least: 1, most: 1.01},
		"the node lacks it":       {next: step, seederHas: true, warns: true, least: 1, most: 1.01},
		"the node's copy is torn": {next: step, seederHas: true, nodeHas: true, gone: true, least: 0.2, most: 0.3},
		"a Bitswap peer":          {next: step, nodeHas: true, bitswap: true, least: 1, most: 1.01},
	} {
		t.Run(name, func(t *testing.T) {
			// The tensors move to another file, behind one more, so only names can pair them.
			tensors := tensorsOf(t, weights(c.next))
			all := []synth.Tensor{bytesTensor("added", random(1, 1000))}
			for i := range 4 {
				all = append(all, synth.Tensor{Name: layer(i), DType: "BF16", Shape: []int64{base.TensorSize / 2}, Data: tensors[layer(i)]})
			}
			next, seeder, n := tree{"new name": synth.Safetensors(all...)}, newNode(t), newNode(t)
			o := node.GetOptions{FetchOptions: from(seeder), Base: importBlocks(t, old, model.TensorV1).ref()}
			if c.seederHas {
				share(t, seeder, old)
			}
			if path := old.write(t); c.nodeHas {
				must(n.Add(t.Context(), path, node.AddOptions{InPlace: true}))
				if c.gone {
					f := must(os.OpenFile(path+"/old name", os.O_WRONLY, 0))
					must(f.WriteAt([]byte("edit"), 500*kib))
					f.Close()
				}
			}
			if c.bitswap {
				o.FetchOptions = from(newPuppet(t, importBlocks(t, next, model.TensorV1), script{bitswap: true}))
			}
			got := get(t, n, share(t, seeder, next), o)
			next.check(t, got.Path)
			if ratio := float64(got.WireBytes) / float64(got.Bytes); ratio < c.least || ratio > c.most || c.warns != (len(got.Warnings) > 0) {
				t.Errorf("%.3f of the size on the wire, want %v to %v; warnings %q", ratio, c.least, c.most, got.Warnings)
			}
		})
	}
}
