//go:build interop

package interop

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/rig"
)

// The test of the same name in cmd/tswap runs the guides that need only tswap and a shell.
func TestGuides(t *testing.T) {
	t.Parallel()
	for _, g := range must(rig.ReadGuides("../docs/guides"))(t) {
		if !g.NeedsInterop() {
			continue
		}
		t.Run(g.Name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			check(t, r.RunGuide(g, guideEnv(t, r, g)...))
		})
	}
}

// guideEnv sets up the programs that a guide uses, and returns the environment that finds them.
func guideEnv(t *testing.T, r *rig.Rig, g rig.Guide) (env []string) {
	built := must(programs())(t)
	path := []string{filepath.Dir(built.Tswap), filepath.Dir(built.Kubo)}
	if g.Uses("ipfs") {
		env = append(env, "IPFS_PATH="+kuboDaemon(t, r, rig.KuboOptions{}).Repo, "IPFS_TELEMETRY=off")
	}
	if g.Uses("python3", "hf") {
		clients := must(r.InstallClients(t.Context()))(t)
		env = append(env, r.Python(clients, "http://127.0.0.1:1").Env...)
		path = append(path, filepath.Join(clients.Libraries, "bin"))
	}
	if g.Uses("go") {
		// Each machine has a home of its own, where Go would start with empty caches.
		for _, name := range []string{"GOENV", "GOPATH", "GOCACHE", "GOMODCACHE"} {
			env = append(env, name+"="+strings.TrimSpace(in(t, ".", "go", "env", name)))
		}
	}
	return append(env, "PATH="+strings.Join(append(path, os.Getenv("PATH")), string(os.PathListSeparator)))
}
