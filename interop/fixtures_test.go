//go:build interop

package interop

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// manyBlocks is several times the 1,024 wants that kubo keeps for a peer.
const manyBlocks = 5000

var bothKuboProfiles = []string{"unixfs-v0-2015", "unixfs-v1-2025"}

func overEachTransport(t *testing.T, test func(*testing.T, rig.Transport)) {
	for _, transport := range []rig.Transport{rig.TCP, rig.QUIC, rig.WebSocket} {
		t.Run(transport.String(), func(t *testing.T) {
			t.Parallel()
			test(t, transport)
		})
	}
}

func underEachProfile(t *testing.T, test func(t *testing.T, profile string)) {
	for _, profile := range bothKuboProfiles {
		t.Run(profile, func(t *testing.T) { test(t, profile) })
	}
}

// profiledKubo starts a kubo that imports under the profile.
func profiledKubo(t *testing.T, r *rig.Rig, profile string, transport rig.Transport) *rig.Kubo {
	t.Helper()
	node := must(r.Kubo(rig.KuboOptions{Transport: transport}))(t)
	must(node.Run("config", "profile", "apply", profile))(t)
	check(t, node.StartDaemon())
	return node
}

func generatedModel(t *testing.T, r *rig.Rig, spec synth.Spec) string {
	t.Helper()
	path := r.Path("model.safetensors")
	check(t, synth.Write(path, spec))
	return path
}

// modelFolder looks like a model's repository, with an empty file and an empty folder in it.
func modelFolder(t *testing.T, r *rig.Rig) string {
	t.Helper()
	dir := r.Path("model")
	check(t, os.MkdirAll(filepath.Join(dir, "tokenizer", "unused"), 0o755))
	check(t, synth.Write(filepath.Join(dir, "model-00001-of-00002.safetensors"), synth.Spec{Size: 4 << 20}))
	check(t, synth.Write(filepath.Join(dir, "model-00002-of-00002.safetensors"), synth.Spec{Tensors: 2, TensorSize: 5 << 19, Seed: 1}))
	for name, text := range map[string]string{
		"config.json":         `{"model_type": "llama"}`,
		"__init__.py":         "",
		"tokenizer/词表 v2.txt": strings.Repeat("a token\n", 300_000),
	} {
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644))
	}
	return dir
}

// crowdedFolder has more than manyBlocks different files, which every profile shards.
func crowdedFolder(t *testing.T, r *rig.Rig) string {
	t.Helper()
	dir := r.Path("crowded")
	check(t, os.Mkdir(dir, 0o755))
	for i := range manyBlocks + 100 {
		name := crowdedName(i)
		check(t, os.WriteFile(filepath.Join(dir, name), []byte(name), 0o644))
	}
	return dir
}

func crowdedName(i int) string { return fmt.Sprintf("training-sample-number-%05d.json", i) }

// checkManyBlocks asks a kubo that holds root whether the fixture is what it is meant to be.
func checkManyBlocks(t *testing.T, kubo *rig.Kubo, root string) {
	t.Helper()
	refs := must(kubo.Run("refs", "--offline", "--recursive", "--unique", root))(t)
	if n := strings.Count(refs, "\n"); n <= manyBlocks {
		t.Fatalf("%s has only %d blocks", root, n)
	}
}

// checkSharded does the same for a crowdedFolder: a shard has at most 256 links.
func checkSharded(t *testing.T, kubo *rig.Kubo, root string) {
	t.Helper()
	if n := strings.Count(must(kubo.Run("refs", "--offline", root))(t), "\n"); n > 256 {
		t.Fatalf("%s links to %d blocks, so it is not sharded", root, n)
	}
}

// checkKuboGets has kubo fetch root, and compares the result with the original.
func checkKuboGets(t *testing.T, r *rig.Rig, kubo *rig.Kubo, root, original string, flags ...string) {
	t.Helper()
	out := r.Path("out")
	must(kubo.Run(append([]string{"get", root, "-o", out, "--progress=false"}, flags...)...))(t)
	checkSame(t, out, original)
}

// checkWeGet has tswap fetch root from kubo, and compares the result with the original.
func checkWeGet(t *testing.T, r *rig.Rig, us *rig.Tswap, kubo *rig.Kubo, root, original string) {
	t.Helper()
	out := r.Path("out")
	got := must(us.Get(root, out, "--from", kubo.Addr))(t)
	checkSame(t, out, original)
	checkSource(t, got, kubo.ID, "/ipfs/bitswap/1.2.0")
}

func checkSource(t *testing.T, got rig.Fetched, id, protocol string) {
	t.Helper()
	if len(got.Peers) != 1 || got.Peers[0].ID != id || got.Peers[0].Protocol != protocol || got.Peers[0].Bytes == 0 {
		t.Errorf("the bytes came from %+v, not from %s over %s", got.Peers, id, protocol)
	}
}
