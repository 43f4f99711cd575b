//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

func TestThePythonClient(t *testing.T) {
	t.Parallel()
	clients := must(newRig(t).InstallClients(t.Context()))(t)
	source := must(filepath.Abs("../python"))(t)
	const noHub = "http://127.0.0.1:1"

	t.Run("its own tests", func(t *testing.T) {
		r := newRig(t)
		p := must(r.Start(r.Python(clients, noHub, "-W", "error", "-m", "unittest", "discover", "-s", filepath.Join(source, "tests"), "-p", "test_client.py")))(t)
		must(p.Wait())(t)
		if !regexp.MustCompile(`Ran [1-9]\d* tests`).MatchString(p.Stderr()) {
			t.Error(p.Stderr())
		}
	})

	t.Run("with torch", func(t *testing.T) {
		// The system's torch was built against the system's NumPy, which must stay.
		python := must(torchPython())(t)
		r := newRig(t)
		version := must(r.Run(rig.Command{Args: []string{python, "-c", "import sys; print(*sys.version_info[:2], sep='.')"}}))(t)
		dtypes := must(rig.PythonPackages(t.Context(), "--no-deps", "--python-version", strings.TrimSpace(version), "ml_dtypes==0.5.3"))(t)
		p := must(r.Start(rig.Command{
			Args: []string{python, "-B", "-m", "unittest", "discover", "-s", filepath.Join(source, "tests"), "-p", "test_torch.py"},
			Env:  []string{"PYTHONPATH=" + clients.Tswap + string(os.PathListSeparator) + dtypes, "TSWAP_REPO=" + tswapDaemon(t, r, rig.TswapOptions{}).Repo},
		}))(t)
		must(p.Wait())(t)
		if !strings.Contains(p.Stderr(), "Ran 1 test") {
			t.Error(p.Stderr())
		}
	})

	t.Run("three nodes train together", func(t *testing.T) {
		r := newRig(t)
		out := must(r.Run(r.Python(clients, noHub, filepath.Join(source, "examples", "train_together.py"))))(t)
		var losses []float64
		for _, m := range regexp.MustCompile(`loss (\S+)`).FindAllStringSubmatch(out, -1) {
			losses = append(losses, must(strconv.ParseFloat(m[1], 64))(t))
		}
		if len(losses) != 7 || losses[6] > losses[0]/1000 {
			t.Errorf("the loss did not fall:\n%s", out)
		}
	})
}
