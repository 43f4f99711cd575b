//go:build interop

package interop

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
	"github.com/tensorswap/tswap/model"
)

func seededBytes(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func writeFiles(t *testing.T, folder string, files map[string][]byte) string {
	t.Helper()
	for name, data := range files {
		path := filepath.Join(folder, name)
		check(t, os.MkdirAll(filepath.Dir(path), 0o755))
		check(t, os.WriteFile(path, data, 0o644))
	}
	return folder
}

// folderMeasuring makes a folder of one-byte files that measures exactly size,
// where the folder itself counts for fixed and an entry for its name plus each.
func folderMeasuring(t *testing.T, r *rig.Rig, size, fixed, each int) string {
	const nameLength = 200
	count, extra := (size-fixed)/(nameLength+each), (size-fixed)%(nameLength+each)
	files := map[string][]byte{}
	for i := range count {
		length := nameLength
		if i < extra {
			length++
		}
		files[fmt.Sprintf("%0*d", length, i)] = []byte{1}
	}
	return writeFiles(t, r.Path(fmt.Sprint("measures-", size)), files)
}

func TestOurCIDsEqualKubos(t *testing.T) {
	t.Parallel()
	const kib, mib = 1 << 10, 1 << 20
	for _, c := range []struct {
		profiles     []string
		tuned        bool
		chunk, links int64
		fixed, each  int // see folderMeasuring
	}{
		{[]string{"unixfs-v0-2015"}, false, 256 * kib, 174, 0, 34},
		{[]string{"unixfs-v1-2025", "tensor-v1"}, true, mib, 1024, 4, 46},
	} {
		t.Run(c.profiles[0], func(t *testing.T) {
			r := newRig(t)
			kubo := must(r.Kubo(rig.KuboOptions{Tuned: c.tuned}))(t)
			compare := func(path string, profiles []string, flags ...string) {
				t.Helper()
				want := must(kubo.Add(path, append(flags, "--only-hash")...))(t)
				for _, profile := range profiles {
					node := r.Tswap(rig.TswapOptions{})
					if got := must(node.Add(path, append(flags, "--in-place", "--profile", profile)...))(t); got != want {
						t.Errorf("%s under %s: got %s, kubo has %s", filepath.Base(path), profile, got, want)
					}
				}
			}
			// The last two fill one node, and need a second level.
			for _, size := range []int64{0, 1, c.chunk, c.chunk + 1, c.chunk * c.links, c.chunk*c.links + 1} {
				path := r.Path(fmt.Sprint(size, "-bytes"))
				check(t, os.WriteFile(path, seededBytes(1, int(min(size, 3*mib))), 0o644))
				check(t, os.Truncate(path, size))
				compare(path, c.profiles)
			}

			empty := r.Path("empty")
			check(t, os.Mkdir(empty, 0o755))
			compare(empty, c.profiles)
			tree := writeFiles(t, r.Path("tree"), map[string][]byte{
				"empty": nil, "a b.txt": {1}, "Z": {2}, "é": {3}, "模型/weights": seededBytes(2, 2*mib+5),
				".hidden": {4}, "only hidden/.git/config": {5}, "a/b/c/d": {6},
			})
			compare(tree, c.profiles)
			compare(tree, c.profiles, "--hidden")

			weights := r.Path("model.safetensors")
			check(t, synth.Write(weights, synth.Spec{Size: 3 * mib}))
			compare(weights, c.profiles[:1])

			for size, sharded := range map[int]bool{256 * kib: false, 256*kib + 1: true} {
				folder := folderMeasuring(t, r, size, c.fixed, c.each)
				compare(folder, c.profiles)
				var root struct{ Links []any }
				check(t, kubo.RunJSON(&root, "dag", "get", must(kubo.Add(folder))(t)))
				if sharded != (len(root.Links) <= 256) {
					t.Errorf("a folder that measures %d has %d links in kubo: this is not the threshold", size, len(root.Links))
				}
			}
			many := map[string][]byte{}
			for i := range 3000 {
				many[fmt.Sprintf("sharded/%0100d é", i)] = seededBytes(byte(i), i%50)
			}
			many["sharded/folder/file"] = []byte{1}
			compare(writeFiles(t, r.Path("many"), many), c.profiles)
		})
	}
}

// copyDAGToKubo hands kubo a file's tensor-v1 blocks in a CAR file, so that what
// is tested is the layout and not a wire.
func copyDAGToKubo(t *testing.T, r *rig.Rig, kubo *rig.Kubo, path string) string {
	var mu sync.Mutex
	var blocks []byte
	section := func(b []byte, parts ...[]byte) []byte {
		content := slices.Concat(parts...)
		return append(binary.AppendUvarint(b, uint64(len(content))), content...)
	}
	root := must(model.Import(t.Context(), path, func(b model.Block) error {
		mu.Lock()
		defer mu.Unlock()
		blocks = section(blocks, b.CID.Bytes(), b.Data)
		return nil
	}, model.ImportOptions{}))(t).CID
	header := section(nil, []byte("\xa2\x65roots\x81\xd8\x2a\x58\x25\x00"), root.Bytes(), []byte("\x67version\x01"))
	car := r.Path("model.car")
	check(t, os.WriteFile(car, append(header, blocks...), 0o644))
	must(kubo.Run("dag", "import", car))(t)
	return root.String()
}

func TestKuboReadsTensorV1WholeAndInRanges(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	// Leaves lie at mixed depths, under more spans than one node holds.
	var tensors []synth.Tensor
	for i := range 1100 {
		size := i % 7
		if i%512 == 0 {
			size = 2<<20 + i
		}
		tensors = append(tensors, synth.Tensor{Name: fmt.Sprint("t", i), DType: "U8", Shape: []int64{int64(size)}, Data: seededBytes(byte(i/3), size)})
		tensors = append(tensors, synth.Tensor{Name: fmt.Sprint("s", i), DType: "U8", Data: []byte{byte(i)}})
	}
	file := synth.Safetensors(tensors...)
	path := r.Path("model.safetensors")
	check(t, os.WriteFile(path, file, 0o644))

	kubo := kuboDaemon(t, r, rig.KuboOptions{Tuned: true})
	root := copyDAGToKubo(t, r, kubo, path)
	if added := must(r.Tswap(rig.TswapOptions{}).Add(path))(t); added != root {
		t.Fatalf("add gives %s, and the library %s", added, root)
	}
	if must(kubo.Run("cat", root))(t) != string(file) {
		t.Error("kubo reads other bytes")
	}

	gateway := strings.TrimSpace(string(must(os.ReadFile(filepath.Join(kubo.Repo, "gateway")))(t)))
	places := must(rig.ReadTensors(path))(t)
	ranges := [][2]int64{{0, 9}, {int64(len(file)) - 3, 3}}
	for _, name := range []string{"t0", "t512", "t550", "t1024"} {
		at, size := places[name].Offset, places[name].Size
		ranges = append(ranges, [2]int64{at, size}, [2]int64{at - 5, 10}, [2]int64{at + size - 1, 200})
	}
	ranges = append(ranges, [2]int64{places["t512"].Offset + 1<<20 - 1, 3 << 20})
	for _, span := range ranges {
		want := file[span[0]:][:span[1]]
		if must(kubo.Run("cat", root, "--offset", fmt.Sprint(span[0]), "--length", fmt.Sprint(span[1])))(t) != string(want) {
			t.Errorf("ipfs cat reads other bytes at %v", span)
		}
		request := must(http.NewRequestWithContext(t.Context(), http.MethodGet, gateway+"/ipfs/"+root, nil))(t)
		request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", span[0], span[0]+span[1]-1))
		response := must(http.DefaultClient.Do(request))(t)
		got := must(io.ReadAll(response.Body))(t)
		check(t, response.Body.Close())
		if !bytes.Equal(got, want) {
			t.Errorf("kubo's gateway answers %s with other bytes at %v", response.Status, span)
		}
	}

	refs := must(kubo.Run("refs", "-r", root))(t)
	for _, i := range []int{2, 2 * 512} {
		alone := r.Path("tensor")
		check(t, os.WriteFile(alone, tensors[i].Data, 0o644))
		if c := must(kubo.Add(alone, "--only-hash"))(t); !strings.Contains(refs, c) {
			t.Errorf("kubo gives the bytes of %s the CID %s, which is not in the model", tensors[i].Name, c)
		}
	}
}
