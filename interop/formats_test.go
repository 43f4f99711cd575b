//go:build interop

package interop

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/gofrs/flock"

	"github.com/tensorswap/tswap/internal/rig"
)

const formatScripts = "testdata/formats"

// formatsPython has the libraries of requirements.txt, in a cached environment.
var formatsPython = sync.OnceValues(func() (string, error) {
	requirements := filepath.Join(formatScripts, "requirements.txt")
	pins, err := os.ReadFile(requirements)
	if err != nil {
		return "", err
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	venv := filepath.Join(cache, "tswap-rig", fmt.Sprintf("formats-%.6x", sha256.Sum256(pins)))
	if err := os.MkdirAll(filepath.Dir(venv), 0o755); err != nil {
		return "", err
	}
	lock := flock.New(venv + ".lock")
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	python, complete := filepath.Join(venv, "bin", "python"), filepath.Join(venv, "complete")
	_, noMark := os.Stat(complete)
	if _, noPython := os.Stat(python); noMark == nil && noPython == nil {
		return python, nil
	}
	for _, args := range [][]string{
		{"python3", "-m", "venv", "--clear", venv},
		{python, "-m", "pip", "install", "--quiet", "-r", requirements},
	} {
		if out, err := exec.Command(args[0], args[1:]...).CombinedOutput(); err != nil {
			return "", fmt.Errorf("%s: %w\n%s", strings.Join(args, " "), err, out)
		}
	}
	return python, os.WriteFile(complete, nil, 0o644)
})

// torchPython has PyTorch. The system provides it, since PyPI's weighs gigabytes.
var torchPython = sync.OnceValues(func() (string, error) {
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-c", "import torch, numpy").Run() == nil {
			return python, nil
		}
	}
	return "", errors.New("no python3 has PyTorch; run: apt-get install --no-install-recommends python3-torch")
})

// formatTensor is a tensor as `inspect --json` or manifest.py lists it.
type formatTensor struct {
	File, Name, DType string
	Shape             []int64
	Offset, Size      int64  // from inspect
	SHA256            string // from a script; empty if it does not know the bytes
	Plain             bool   // from a script: safetensors can hold it
}

func (f formatTensor) String() string {
	return fmt.Sprintf("%s%v with SHA-256 %q", f.DType, f.Shape, f.SHA256)
}

func formatScript(t *testing.T, r *rig.Rig, python, script string, args ...string) []formatTensor {
	t.Helper()
	script = must(filepath.Abs(filepath.Join(formatScripts, script)))(t)
	out := must(r.Run(rig.Command{Args: append([]string{python, "-B", script}, args...)}))(t)
	var manifest struct{ Tensors []formatTensor }
	check(t, json.Unmarshal([]byte(out), &manifest))
	return manifest.Tensors
}

// writeFormat has the real library write a folder of files, and list their tensors.
func writeFormat(t *testing.T, r *rig.Rig, family string) (folder string, tensors []formatTensor) {
	t.Helper()
	folder = r.Path(family)
	check(t, os.Mkdir(folder, 0o755))
	if family == "torch" {
		return folder, formatScript(t, r, must(torchPython())(t), "write_torch.py", folder)
	}
	return folder, formatScript(t, r, must(formatsPython())(t), "write.py", family, folder)
}

// addWithWarnings returns the CID, and what add printed beside it.
func addWithWarnings(t *testing.T, node *rig.Tswap, args ...string) (root, stderr string) {
	t.Helper()
	p := must(node.Start(append([]string{"add", "-q"}, args...)...))(t)
	return strings.TrimSpace(must(p.Wait())(t)), p.Stderr()
}

func hashOfRange(t *testing.T, path string, offset, size int64) string {
	f := must(os.Open(path))(t)
	defer func() { _ = f.Close() }()
	h := sha256.New()
	must(io.CopyN(h, io.NewSectionReader(f, offset, size), size))(t)
	return fmt.Sprintf("%x", h.Sum(nil))
}

// checkInspect compares the list of tensors, and the bytes that each points at.
func checkInspect(t *testing.T, node *rig.Tswap, root, folder string, want []formatTensor) {
	t.Helper()
	var listed struct{ Tensors []formatTensor }
	check(t, node.RunJSON(&listed, "inspect", root, "--json"))
	if len(listed.Tensors) != len(want) || len(want) == 0 {
		t.Errorf("inspect lists %d tensors, and the library wrote %d", len(listed.Tensors), len(want))
	}
	byName := map[[2]string]formatTensor{}
	for _, got := range listed.Tensors {
		byName[[2]string{got.File, got.Name}] = got
	}
	for _, w := range want {
		got, ok := byName[[2]string{w.File, w.Name}]
		if ok && w.SHA256 != "" {
			got.SHA256 = hashOfRange(t, filepath.Join(folder, w.File), got.Offset, got.Size)
		}
		if got.String() != w.String() || got.Shape == nil {
			t.Fatalf("%s in %s: inspect gives %v, want %v", w.Name, w.File, got, w)
		}
	}
}

// checkSelection fetches tensors, and has the safetensors library load the result.
func checkSelection(t *testing.T, r *rig.Rig, node *rig.Tswap, ref string, want []formatTensor, flags ...string) {
	t.Helper()
	part := r.Path("part.safetensors")
	must(node.Get(ref, part, flags...))(t)
	loaded := map[string]formatTensor{}
	for _, got := range formatScript(t, r, must(formatsPython())(t), "load.py", part) {
		loaded[got.Name] = got
	}
	if len(loaded) != len(want) || len(want) == 0 {
		t.Errorf("%s: got %d tensors, want %d", ref, len(loaded), len(want))
	}
	for _, w := range want {
		if got := loaded[w.Name]; got.String() != w.String() {
			t.Fatalf("%s in %s: loaded %v, want %v", w.Name, ref, got, w)
		}
	}
}

// checkSelections takes from each file all that safetensors can hold, and
// expects a refusal, by name, of a tensor that it cannot.
func checkSelections(t *testing.T, r *rig.Rig, node *rig.Tswap, root string, tensors []formatTensor) {
	t.Helper()
	plain, other := map[string][]formatTensor{}, map[string]string{}
	for _, w := range tensors {
		if w.Plain {
			plain[w.File] = append(plain[w.File], w)
		} else {
			other[w.File] = w.Name
		}
	}
	for _, file := range slices.Sorted(maps.Keys(plain)) {
		flags := []string{"--tensor", "*"}
		if other[file] != "" {
			flags = nil
			for _, w := range plain[file] {
				flags = append(flags, "--tensor", w.Name)
			}
		}
		checkSelection(t, r, node, root+"/"+file, plain[file], flags...)
	}
	for file, name := range other {
		part := r.Path("refused.safetensors")
		_, err := node.Get(root+"/"+file, part, "--tensor", name)
		if _, statErr := os.Stat(part); statErr == nil || err == nil || !strings.Contains(err.Error(), fmt.Sprintf("%q cannot go into", name)) {
			t.Errorf("selecting %s in %s: got %v, want a refusal and no file", name, file, err)
		}
	}
}

func TestFilesOfTheRealLibrariesAreListedSelectedAndReturned(t *testing.T) {
	t.Parallel()
	for _, family := range []string{"safetensors", "many", "gguf", "numpy", "onnx", "torch"} {
		t.Run(family, func(t *testing.T) {
			must(formatsPython())(t) // before the rig's clock starts
			r := newRig(t)
			folder, tensors := writeFormat(t, r, family)
			node := r.Tswap(rig.TswapOptions{})
			root, stderr := addWithWarnings(t, node, folder)
			if strings.Contains(stderr, "plain bytes") {
				t.Errorf("add warns of a sound file: %s", stderr)
			}
			checkInspect(t, node, root, folder, tensors)
			checkSelections(t, r, node, root, tensors)
			out := r.Path("out")
			must(node.Get(root, out))(t)
			checkSame(t, out, folder)
		})
	}
}

func TestASelectionAcrossShardsLoadsInSafetensors(t *testing.T) {
	t.Parallel()
	must(formatsPython())(t)
	r := newRig(t)
	folder, tensors := writeFormat(t, r, "shards")
	want := slices.DeleteFunc(tensors, func(w formatTensor) bool {
		return !slices.Contains([]string{"10", "11", "12", "13"}, strings.Split(w.Name, ".")[2])
	})
	for _, profile := range []string{"tensor-v1", "unixfs-v0-2015"} {
		node := r.Tswap(rig.TswapOptions{})
		root := must(node.Add(folder, "--profile", profile))(t)
		checkSelection(t, r, node, root, want, "--tensor", "model.layers.1[0-3].*")
	}
}

func TestATensorMayExceedFourGiB(t *testing.T) {
	must(formatsPython())(t)
	r := newRig(t)
	folder, tensors := writeFormat(t, r, "huge")
	node := r.Tswap(rig.TswapOptions{})
	root := must(node.Add(folder, "--in-place"))(t)
	checkInspect(t, node, root, folder, tensors)
	for _, w := range tensors {
		if w.Plain {
			checkSelection(t, r, node, root+"/"+w.File, []formatTensor{w}, "--tensor", w.Name)
		}
	}
	out := r.Path("huge.safetensors")
	must(node.Get(root+"/huge.safetensors", out))(t)
	checkSame(t, out, filepath.Join(folder, "huge.safetensors"))
}

func TestBrokenModelsAreAddedAsPlainBytesWithAWarning(t *testing.T) {
	t.Parallel()
	must(formatsPython())(t)
	r := newRig(t)
	pointer := r.Path("model.safetensors")
	text := fmt.Sprintf("version https://git-lfs.github.com/spec/v1\noid sha256:%x\nsize 90868376\n", sha256.Sum256(nil))
	check(t, os.WriteFile(pointer, []byte(text), 0o644))
	causes := map[string]string{pointer: "Git LFS pointer"}
	for family, files := range map[string][]string{
		"safetensors": {"odd.safetensors"}, "gguf": {"odd.gguf"}, "numpy": {"stored.npz", "v1.npy"},
		"onnx": {"odd.onnx"}, "torch": {"odd2.bin", "script.pt"},
	} {
		folder, _ := writeFormat(t, r, family)
		for _, file := range files {
			path := filepath.Join(folder, file)
			check(t, os.Truncate(path, must(os.Stat(path))(t).Size()*3/4))
			causes[path] = "truncated"
		}
	}
	node, kubo := r.Tswap(rig.TswapOptions{}), must(r.Kubo(rig.KuboOptions{Tuned: true}))(t)
	for path, cause := range causes {
		root, stderr := addWithWarnings(t, node, path)
		if want := must(kubo.Add(path, "--only-hash"))(t); root != want || !strings.Contains(stderr, cause) {
			t.Errorf("%s: got %s and %q, want %s and a warning with %q", path, root, stderr, want, cause)
		}
		out := r.Path("out")
		must(node.Get(root, out))(t)
		checkSame(t, out, path)
	}
}
