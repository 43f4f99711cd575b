//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// Each kubo here has one transport switched on, so no test can pass over another.

func TestKuboGetsATensorFolderFromUs(t *testing.T) {
	t.Parallel()
	overEachTransport(t, func(t *testing.T, transport rig.Transport) {
		for _, flag := range []string{"--in-place=false", "--in-place"} {
			t.Run(flag, func(t *testing.T) {
				r := newRig(t)
				folder, us := modelFolder(t, r), tswapDaemon(t, r, rig.TswapOptions{Transport: transport})
				root := must(us.Add(folder, "--profile", "tensor-v1", flag))(t)
				checkKuboGets(t, r, kuboDaemon(t, r, rig.KuboOptions{Transport: transport}, us.Addr), root, folder)
			})
		}
	})
}

func TestKuboReadsARangeAcrossTensorsFromUs(t *testing.T) {
	t.Parallel()
	const offset, length = 1<<20 + 12345, 3 << 20
	r := newRig(t)
	file, us := generatedModel(t, r, synth.Spec{Tensors: 4, TensorSize: 3 << 19}), tswapDaemon(t, r, rig.TswapOptions{})
	root := must(us.Add(file))(t)
	kubo := kuboDaemon(t, r, rig.KuboOptions{}, us.Addr)
	got := must(kubo.Run("cat", root, "--offset", strconv.Itoa(offset), "--length", strconv.Itoa(length)))(t)
	if want := must(os.ReadFile(file))(t)[offset:][:length]; got != string(want) {
		t.Errorf("the range differs (%d bytes for %d)", len(got), length)
	}
}

func TestKuboFetchesThousandsOfBlocksFromUs(t *testing.T) {
	t.Parallel()
	overEachTransport(t, func(t *testing.T, transport rig.Transport) {
		r := newRig(t)
		us := tswapDaemon(t, r, rig.TswapOptions{Transport: transport})
		// Above 1,024 bytes, so that a want-have is not answered with the block.
		file, folder := generatedModel(t, r, synth.Spec{Tensors: manyBlocks + 100, TensorSize: 2048}), crowdedFolder(t, r)
		fileRoot, folderRoot := must(us.Add(file))(t), must(us.Add(folder))(t)

		getter := kuboDaemon(t, r, rig.KuboOptions{Transport: transport}, us.Addr)
		checkKuboGets(t, r, getter, fileRoot, file)
		checkManyBlocks(t, getter, fileRoot)
		// Kubo gets a folder's files one by one, 20 ms apart, so a single one stands for them.
		checkKuboGets(t, r, getter, folderRoot+"/"+crowdedName(4321), filepath.Join(folder, crowdedName(4321)))
		check(t, getter.StopDaemon()) // The next kubo must have no source but us.

		pinner := kuboDaemon(t, r, rig.KuboOptions{Transport: transport}, us.Addr)
		for root, original := range map[string]string{fileRoot: file, folderRoot: folder} {
			must(pinner.Run("pin", "add", root))(t)
			checkKuboGets(t, r, pinner, root, original, "--offline")
		}
		checkSharded(t, pinner, folderRoot)
	})
}

func TestWeGetFromKubo(t *testing.T) {
	t.Parallel()
	overEachTransport(t, func(t *testing.T, transport rig.Transport) {
		underEachProfile(t, func(t *testing.T, profile string) {
			r := newRig(t)
			kubo := profiledKubo(t, r, profile, transport)
			get := func(t *testing.T, original string, addFlags ...string) string {
				root := must(kubo.Add(original, addFlags...))(t)
				if strings.HasPrefix(root, "Qm") != (profile == "unixfs-v0-2015") {
					t.Fatalf("%s is no CID of %s", root, profile)
				}
				checkWeGet(t, r, r.Tswap(rig.TswapOptions{}), kubo, root, original)
				return root
			}
			t.Run("model folder", func(t *testing.T) { get(t, modelFolder(t, r)) })
			t.Run("file of thousands of blocks", func(t *testing.T) {
				checkManyBlocks(t, kubo, get(t, generatedModel(t, r, synth.Spec{Size: 11 << 20}), "--chunker", "size-2048"))
			})
			t.Run("sharded folder", func(t *testing.T) {
				root := get(t, crowdedFolder(t, r))
				checkManyBlocks(t, kubo, root)
				checkSharded(t, kubo, root)
			})
		})
	})
}

// The download is passed on after its source has gone, from a daemon that did
// not exist when it was fetched.
func TestADownloadFromKuboSeedsAnotherKubo(t *testing.T) {
	t.Parallel()
	underEachProfile(t, func(t *testing.T, profile string) {
		r := newRig(t)
		folder, first, us := modelFolder(t, r), profiledKubo(t, r, profile, rig.TCP), r.Tswap(rig.TswapOptions{})
		root := must(first.Add(folder))(t)
		checkWeGet(t, r, us, first, root, folder)
		check(t, first.StopDaemon())
		check(t, us.StartDaemon())
		checkKuboGets(t, r, kuboDaemon(t, r, rig.KuboOptions{}, us.Addr), root, folder)
		check(t, us.StopDaemon())
	})
}

func TestAPinFromKuboOutlivesIt(t *testing.T) {
	t.Parallel()
	underEachProfile(t, func(t *testing.T, profile string) {
		r := newRig(t)
		folder, kubo, us := modelFolder(t, r), profiledKubo(t, r, profile, rig.TCP), r.Tswap(rig.TswapOptions{})
		root, out := must(kubo.Add(folder))(t), r.Path("out")
		must(us.Run("pin", "add", root, "--from", kubo.Addr))(t)
		check(t, kubo.StopDaemon())
		must(us.Get(root, out))(t)
		checkSame(t, out, folder)
	})
}

func TestBlocksOfTwoMiBPassBothWays(t *testing.T) {
	t.Parallel()
	const size = 2 << 20
	overEachTransport(t, func(t *testing.T, transport rig.Transport) {
		r := newRig(t)
		file := generatedModel(t, r, synth.Spec{Size: 9 * size})
		first, us := kuboDaemon(t, r, rig.KuboOptions{Transport: transport}), tswapDaemon(t, r, rig.TswapOptions{Transport: transport})
		// The chunker stops just short of 2 MiB, to leave room for a dag-pb
		// wrapper; a block of the full size has to be put by hand.
		root := must(first.Add(file, "--chunker", "size-"+strconv.Itoa(size-256)))(t)
		block := r.Path("block")
		check(t, os.WriteFile(block, must(os.ReadFile(file))(t)[:size], 0o644))
		originals := map[string]string{root: file, strings.TrimSpace(must(first.Run("block", "put", block))(t)): block}

		for root, original := range originals {
			checkWeGet(t, r, us, first, root, original)
		}
		check(t, first.StopDaemon())
		second := kuboDaemon(t, r, rig.KuboOptions{Transport: transport}, us.Addr)
		for root, original := range originals {
			checkKuboGets(t, r, second, root, original)
		}
	})
}

func TestWeSelectTensorsFromAFileThatKuboChunked(t *testing.T) {
	t.Parallel()
	underEachProfile(t, func(t *testing.T, profile string) {
		r := newRig(t)
		spec, prefix := synth.Spec{Size: 48 << 20}, synth.LayerPrefix(11)
		file, kubo, out := generatedModel(t, r, spec), profiledKubo(t, r, profile, rig.TCP), r.Path("part.safetensors")
		root := must(kubo.Add(file))(t)
		got := must(r.Tswap(rig.TswapOptions{}).Get(root, out, "--from", kubo.Addr, "--tensor", prefix+"*"))(t)
		check(t, rig.CheckTensors(out, file, prefix))
		// A block for the header, one at each end of the layer, and one to spare.
		if layer := spec.LayerSize(11); got.WireBytes < layer || got.WireBytes > layer+4<<20 {
			t.Errorf("a layer of %d bytes took %d on the wire", layer, got.WireBytes)
		}
	})
}
