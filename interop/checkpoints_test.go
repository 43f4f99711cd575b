//go:build interop

package interop

import (
	"context"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

// torch2Python has PyTorch 2, which the system's may not be.
var torch2Python = sync.OnceValues(func() (string, error) {
	return rig.CondaPython(context.Background(), "pytorch-cpu=2.10.0", "python=3.14", "numpy", "packaging", "safetensors=0.7.0")
})

func TestADistributedCheckpointArrivesLoadable(t *testing.T) {
	t.Parallel()
	python := must(torch2Python())(t) // before the rig's clock starts
	r := newRig(t)
	script := must(filepath.Abs("testdata/checkpoints/distributed.py"))(t)
	saved := r.Path("saved")
	must(r.Run(rig.Command{Args: []string{python, "-B", script, "save", saved}}))(t)

	seeder := tswapDaemon(t, r, rig.TswapOptions{})
	root, stderr := addWithWarnings(t, seeder, saved)
	if stderr != "" {
		t.Errorf("add says of sound checkpoints: %s", stderr)
	}
	fetcher, out := r.Tswap(rig.TswapOptions{}), r.Path("out")
	must(fetcher.Get(root, out, "--from", seeder.Addr))(t)
	checkSame(t, out, saved)
	if loaded := must(r.Run(rig.Command{Args: []string{python, "-B", script, "load", out}}))(t); strings.Count(loaded, "loaded") != 3 {
		t.Errorf("PyTorch printed %q", loaded)
	}

	// A bare CID has no name to go by.
	refs := []string{root, root + "/single", root + "/single/__0_0.distcp"}
	for _, name := range []string{"mixed", "equal"} {
		refs = append(refs, root+"/"+name, must(seeder.Add(filepath.Join(saved, name, "__0_0.distcp")))(t))
	}
	for _, ref := range refs {
		part := r.Path("part.safetensors")
		_, inspectErr := seeder.Run("inspect", ref)
		_, getErr := seeder.Get(ref, part, "--tensor", "*")
		for _, err := range []error{inspectErr, getErr} {
			if err == nil || !strings.Contains(err.Error(), "distributed checkpoint") {
				t.Errorf("%s: got %v, want a refusal", ref, err)
			}
		}
		if _, err := os.Stat(part); err == nil {
			t.Errorf("%s: a refused selection left a file", ref)
		}
	}

	check(t, os.Remove(filepath.Join(saved, "equal", "__0_0.distcp")))
	if _, stderr := addWithWarnings(t, seeder, saved, "--hidden"); !strings.Contains(stderr, `names the shard "__0_0.distcp", which is missing`) {
		t.Errorf("without a shard, add says %q", stderr)
	}
}

func TestThePythonClientHasTheDTypesOfPyTorch2(t *testing.T) {
	t.Parallel()
	python := must(torch2Python())(t)
	dtypes := must(rig.PythonPackages(t.Context(), "--no-deps", "--python-version", "3.14", "ml_dtypes==0.7.0"))(t)
	r := newRig(t)
	source := must(filepath.Abs("../python"))(t)
	p := must(r.Start(rig.Command{
		Args: []string{python, "-B", "-m", "unittest", "discover", "-s", filepath.Join(source, "tests"), "-p", "test_torch2.py"},
		Env:  []string{"PYTHONPATH=" + filepath.Join(source, "src") + string(os.PathListSeparator) + dtypes, "TSWAP_REPO=" + tswapDaemon(t, r, rig.TswapOptions{}).Repo},
	}))(t)
	must(p.Wait())(t)
	if !strings.Contains(p.Stderr(), "Ran 1 test") {
		t.Error(p.Stderr())
	}
}
