//go:build interop

package interop

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

const tensorSwap = "/ipfs/tensorswap/1.0.0"

// withEachRelease runs a test with the paths of a release's tswap and of the checkout's.
func withEachRelease(t *testing.T, test func(t *testing.T, released, current string)) {
	t.Parallel()
	for _, release := range must(rig.Releases(t.Context()))(t) {
		t.Run(release.String(), func(t *testing.T) {
			test(t, must(release.Build(t.Context()))(t), must(programs())(t).Tswap)
		})
	}
}

// bothWays runs a test with a release as the server, and again with it as the client.
// Neither node has a daemon yet.
func bothWays(t *testing.T, o rig.TswapOptions, test func(t *testing.T, r *rig.Rig, server, client *rig.Tswap)) {
	withEachRelease(t, func(t *testing.T, released, current string) {
		for name, pair := range map[string][2]string{"release serves": {released, current}, "checkout serves": {current, released}} {
			t.Run(name, func(t *testing.T) {
				r := newRig(t)
				server, client := r.Tswap(o).With(pair[0]), r.Tswap(o).With(pair[1])
				t.Cleanup(func() { check(t, server.StopDaemon()) })
				test(t, r, server, client)
			})
		}
	})
}

// checkShare fails unless a transfer's wire bytes are within a range of shares of its size.
func checkShare(t *testing.T, got rig.Fetched, least, most float64) {
	t.Helper()
	if share := float64(got.WireBytes) / float64(got.Bytes); !(share >= least && share <= most) {
		t.Errorf("%d bytes took %d on the wire, and not %v to %v of them", got.Bytes, got.WireBytes, least, most)
	}
}

func TestAModelMovesToAndFromAReleaseUncompressed(t *testing.T) {
	bothWays(t, rig.TswapOptions{Flags: []string{"--compression", "off"}}, func(t *testing.T, r *rig.Rig, server, client *rig.Tswap) {
		model, out := weightsFile(t, r, 0), r.Path("out")
		check(t, server.StartDaemon())
		got := must(client.Get(must(server.Add(model))(t), out, "--from", server.Addr))(t)
		checkSame(t, out, model)
		checkSource(t, got, server.ID, tensorSwap)
		checkShare(t, got, 0.95, 1.05)
	})
}

func TestAModelMovesToAndFromAReleaseCompressed(t *testing.T) {
	bothWays(t, rig.TswapOptions{Flags: []string{"--compression", "on"}}, func(t *testing.T, r *rig.Rig, server, client *rig.Tswap) {
		check(t, server.StartDaemon())
		// Weights and text go through different encodings.
		text := r.Path("vocabulary.txt")
		check(t, os.WriteFile(text, []byte(strings.Repeat("a token\n", 100_000)), 0o644))
		for path, most := range map[string]float64{weightsFile(t, r, 0): 0.75, text: 0.05} {
			out := r.Path("out")
			got := must(client.Get(must(server.Add(path))(t), out, "--from", server.Addr))(t)
			checkSame(t, out, path)
			checkSource(t, got, server.ID, tensorSwap)
			checkShare(t, got, 0, most)
		}
	})
}

func TestAModelMovesToAndFromAReleaseAsDeltas(t *testing.T) {
	bothWays(t, rig.TswapOptions{Flags: []string{"--compression", "on"}}, func(t *testing.T, r *rig.Rig, server, client *rig.Tswap) {
		check(t, server.StartDaemon())
		old := weightsFile(t, r, 0)
		base := must(server.Add(old))(t)
		must(client.Add(old))(t)
		// Few changes give sparse deltas, and many give dense ones. Compression alone leaves two thirds.
		for nudged, most := range map[float64]float64{0.02: 0.1, 0.9: 0.3} {
			model, out := weightsFile(t, r, nudged), r.Path("out")
			got := must(client.Get(must(server.Add(model))(t), out, "--from", server.Addr, "--base", base))(t)
			checkSame(t, out, model)
			checkSource(t, got, server.ID, tensorSwap)
			checkShare(t, got, 0, most)
			if got.ReusedBytes > got.Bytes/10 {
				t.Errorf("%d of %d bytes were reused, which leaves too few to show deltas", got.ReusedBytes, got.Bytes)
			}
		}
	})
}

func TestAModelMovesToAndFromAReleaseThroughEachDoor(t *testing.T) {
	bothWays(t, rig.TswapOptions{}, func(t *testing.T, r *rig.Rig, server, client *rig.Tswap) {
		doors := []string{"pipestream", "aqueduct", "pimp", "ocapn"}
		var flags []string
		for _, name := range doors {
			flags = append(flags, "--serve", name+"=127.0.0.1:0")
		}
		check(t, server.StartDaemon(flags...))
		for _, name := range doors {
			t.Run(name, func(t *testing.T) {
				door := must(server.Door(name))(t)
				through := func(args ...string) string {
					t.Helper()
					return strings.TrimSpace(must(must(client.StartThrough(door, args...))(t).Wait())(t))
				}
				// The extra file gives each door a CID that the server does not have yet.
				model, held, pulled := modelFolder(t, r), r.Path("held"), r.Path("pulled")
				check(t, os.WriteFile(filepath.Join(model, "door.txt"), []byte(name), 0o644))
				root := through("push", "-q", model, door.URL)
				must(server.Get(root, held))(t)
				checkSame(t, held, model)
				if name != "pipestream" { // which takes pushes alone
					through("pull", door.URL, root, "-o", pulled)
					checkSame(t, pulled, model)
				}
			})
		}
	})
}

func TestARepoThatAReleaseWroteOpensWhole(t *testing.T) {
	withEachRelease(t, func(t *testing.T, released, current string) {
		r := newRig(t)
		before := r.Tswap(rig.TswapOptions{}).With(released)
		stored, inPlace, pushed := modelFolder(t, r), weightsFile(t, r, 0), weightsFile(t, r, 0.5)
		must(before.Run("config", "set", "upload_limit", "900MB"))(t)
		check(t, before.StartDaemon("--serve", "pipestream=127.0.0.1:0"))
		door := must(before.Door("pipestream"))(t)
		push := must(before.StartThrough(door, "push", "-q", pushed, door.URL))(t)
		originals := map[string]string{
			strings.TrimSpace(must(push.Wait())(t)):            pushed,
			must(before.Add(stored, "--name", "org/model"))(t): stored,
			must(before.Add(inPlace, "--in-place"))(t):         inPlace,
		}
		must(before.Run("gradient", "send", inPlace, "--round", "7", "--keep"))(t)
		meanBefore, meanAfter := r.Path("mean.safetensors"), r.Path("mean.safetensors")
		must(before.Run("gradient", "aggregate", "7", "-o", meanBefore))(t)
		check(t, before.StopDaemon())

		// Each listing is kept as JSON, so that a later version may add fields to it.
		listings := map[string]any{}
		for _, command := range []string{"pin ls", "token ls", "gradient ls", "entities", "config get upload_limit"} {
			listings[command] = listing(t, before, command)
		}
		after := before.With(current)
		for command, want := range listings {
			if got := listing(t, after, command); !contains(got, want) {
				t.Errorf("%s gave %v, and now gives %v", command, want, got)
			}
		}
		must(after.Run("gc"))(t)
		must(after.Run("verify"))(t)
		for root, original := range originals {
			out := r.Path("out")
			must(after.Get(root, out))(t)
			checkSame(t, out, original)
		}
		must(after.Run("gradient", "aggregate", "7", "-o", meanAfter))(t)
		check(t, rig.CheckTensors(meanAfter, meanBefore, ""))

		// The node's identity, the door's certificate and the token still hold.
		check(t, after.StartDaemon("--serve", "pipestream=127.0.0.1:0"))
		t.Cleanup(func() { check(t, after.StopDaemon()) })
		if after.ID != before.ID {
			t.Errorf("the node was %s, and is now %s", before.ID, after.ID)
		}
		address, _, _ := strings.Cut(must(after.Door("pipestream"))(t).URL, "#")
		_, fingerprint, _ := strings.Cut(door.URL, "#")
		must(must(after.StartThrough(door, "push", stored, address+"#"+fingerprint))(t).Wait())(t)
	})
}

func listing(t *testing.T, node *rig.Tswap, command string) (result any) {
	t.Helper()
	check(t, node.RunJSON(&result, append(strings.Fields(command), "--json")...))
	return result
}

// contains reports whether the JSON value got is want, but for fields that it has gained.
func contains(got, want any) bool {
	switch want := want.(type) {
	case map[string]any:
		object, _ := got.(map[string]any)
		for key := range want {
			if !contains(object[key], want[key]) {
				return false
			}
		}
		return true
	case []any:
		list, _ := got.([]any)
		return slices.EqualFunc(list, want, contains)
	}
	return got == want
}

func TestAReleaseGivesTheSameCIDs(t *testing.T) {
	withEachRelease(t, func(t *testing.T, released, current string) {
		r := newRig(t)
		before, after := r.Tswap(rig.TswapOptions{}).With(released), r.Tswap(rig.TswapOptions{}).With(current)
		for _, path := range []string{weightsFile(t, r, 0), modelFolder(t, r), crowdedFolder(t, r)} {
			for _, profile := range append([]string{"tensor-v1"}, bothKuboProfiles...) {
				want := must(before.Add(path, "--profile", profile))(t)
				if got := must(after.Add(path, "--profile", profile))(t); got != want {
					t.Errorf("under %s, %s was %s and is now %s", profile, filepath.Base(path), want, got)
				}
			}
		}
	})
}

// weightsFile writes one model, with a share of its weights moved by a training step.
func weightsFile(t *testing.T, r *rig.Rig, nudged float64) string {
	t.Helper()
	const weights = 4 << 20
	header := fmt.Sprintf(`{"w":{"dtype":"BF16","shape":[%d],"data_offsets":[0,%d]}}`, weights, 2*weights)
	data := append(binary.LittleEndian.AppendUint64(nil, uint64(len(header))), header...)
	random := rand.New(rand.NewPCG(1, 2))
	for range weights {
		weight := uint16(math.Float32bits(float32(0.02*random.NormFloat64())) >> 16)
		if random.Float64() < nudged {
			weight++
		}
		data = binary.LittleEndian.AppendUint16(data, weight)
	}
	path := r.Path("model.safetensors")
	check(t, os.WriteFile(path, data, 0o644))
	return path
}
