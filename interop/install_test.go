//go:build interop

package interop

import (
	"debug/buildinfo"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/internal/rig"
)

// in runs a build tool in a folder. Builds can outlast a rig.
func in(t *testing.T, dir string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir = dir
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", strings.Join(args, " "), err, out)
	}
	return string(out)
}

// checkMainJob shares a model with an installed tswap, and pastes its line.
func checkMainJob(t *testing.T, program string) {
	r := newRig(t)
	model, out := r.Path("model.safetensors"), t.TempDir()
	check(t, synth.Write(model, synth.Spec{Size: 2 << 20}))
	share := must(r.Start(rig.Command{Args: []string{
		program, "--repo", r.Path("origin"), "--network", "private", "share", model, "--listen", "/ip4/127.0.0.1/tcp/0",
	}}))(t)
	line := must(share.Line("tswap get"))(t)
	in(t, out, "env", "PATH="+filepath.Dir(program)+":"+os.Getenv("PATH"), "TSWAP_REPO="+r.Path("repo"), "sh", "-c", line)
	checkSame(t, filepath.Join(out, filepath.Base(model)), model)
}

// checkNotices looks beside a program for Go's licence, and for that of each module
// that the program itself says it has.
func checkNotices(t *testing.T, program string) {
	licenses := filepath.Join(filepath.Dir(program), "licenses")
	modules := must(buildinfo.ReadFile(program))(t).Deps
	if len(modules) == 0 {
		t.Error("the program names no modules")
	}
	for _, m := range modules {
		if found := must(filepath.Glob(filepath.Join(licenses, m.Path+"@"+m.Version, "*LICEN[CS]E*")))(t); len(found) == 0 {
			t.Errorf("the archive has no licence for %s", m.Path)
		}
	}
	if text := must(os.ReadFile(filepath.Join(licenses, "go", "LICENSE")))(t); !strings.Contains(string(text), "The Go Authors") {
		t.Errorf("Go's licence is %q", text)
	}
}

// Everything here starts from a clone of what is committed.
func TestAStrangerCanInstallIt(t *testing.T) {
	dir := t.TempDir()
	clone := filepath.Join(dir, "tswap")
	in(t, dir, "git", "clone", "--quiet", "--depth", "1", "file://"+must(filepath.Abs(".."))(t), clone)

	t.Run("with go install", func(t *testing.T) {
		in(t, clone, "env", "GOBIN="+filepath.Join(dir, "bin"), "go", "install", "./cmd/tswap")
		checkMainJob(t, filepath.Join(dir, "bin", "tswap"))
	})

	t.Run("from an archive", func(t *testing.T) {
		in(t, clone, "go", "run", "./packaging/release", "-platforms", runtime.GOOS+"/"+runtime.GOARCH, "v1.2.3")
		name := "tswap_1.2.3_" + runtime.GOOS + "_" + runtime.GOARCH
		in(t, filepath.Join(clone, "dist"), "sha256sum", "--check", "SHA256SUMS")
		in(t, dir, "tar", "xzf", filepath.Join(clone, "dist", name+".tar.gz"))
		program := filepath.Join(dir, name, "tswap")
		if version := in(t, dir, program, "version"); !strings.HasPrefix(version, "tswap 1.2.3 ") {
			t.Errorf("the version is %s", version)
		}
		if build := in(t, dir, "go", "version", "-m", program); !strings.Contains(build, "CGO_ENABLED=0") {
			t.Errorf("it was built with cgo:\n%s", build)
		}
		in(t, filepath.Join(dir, name), "bash", "-c", "source completions/tswap.bash && complete -p tswap && test -s tswap.service")
		checkNotices(t, program)
		checkMainJob(t, program)
	})

	t.Run("as a library", func(t *testing.T) {
		module := t.TempDir()
		example := strings.Replace(string(must(os.ReadFile(filepath.Join(clone, "node", "example_test.go")))(t)), "package node_test", "package main", 1)
		check(t, os.WriteFile(filepath.Join(module, "main.go"), []byte(example+"\nfunc main() { Example() }\n"), 0o644))
		in(t, module, "go", "mod", "init", "example.org/user")
		in(t, module, "go", "mod", "edit", "-require=github.com/tensorswap/tswap@v0.0.0", "-replace=github.com/tensorswap/tswap="+clone)
		if out := in(t, module, "go", "run", "-mod=mod", "."); !strings.Contains(out, "2 tensors, 157 bytes") {
			t.Error(out)
		}
	})
}
