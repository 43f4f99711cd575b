package output

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"

	"github.com/tensorswap/tswap/internal/system/disk"
)

var (
	version1 = files{"config": "1", "model.bin": "1", "same": "=", "sub/old": "1"}
	version2 = files{"config": "2", "shard.bin": "2", "same": "=", "sub/new": "2"}
)

// ways has, for each way in which a commit changes a folder, what its exchange answers.
var ways = map[string]error{"swap": nil, "two renames": errors.ErrUnsupported, "refill": fs.ErrPermission, "merge": nil}

// update brings final to version2, and calls at before each change.
func update(t *testing.T, final, way string, at func() error) (Report, error) {
	defer func(before func() error) { step, exchange = before, disk.Exchange }(step)
	step = at
	if refused := ways[way]; refused != nil {
		exchange = func(_, _ string) error { return refused }
	}
	o, err := Open(t.Context(), final, Options{Content: "2", IsDir: true, Force: true, Replace: way != "merge"})
	check(t, err)
	check(t, errors.Join(o.Mkdir(""), o.Mkdir("sub")))
	for path, text := range version2 {
		kept := false
		if path == "same" {
			kept, err = o.Keep(path)
			check(t, err)
		}
		if !kept {
			check(t, o.Create(path, 1, []byte(text)))
		}
	}
	check(t, o.Ready())
	if err := o.Commit(); err != nil {
		o.Close()
		return Report{}, err
	}
	return o.Report(), nil
}

func outcome(way string) files {
	want := files{}
	if way == "merge" {
		maps.Copy(want, version1)
	}
	maps.Copy(want, version2)
	return want
}

// visible returns the files that a reader of dir finds.
func visible(dir string) files {
	got := files{}
	for path := range outcome("merge") {
		if text, err := os.ReadFile(filepath.Join(dir, path)); err == nil {
			got[path] = string(text)
		}
	}
	return got
}

func (want files) covers(got files) bool {
	for path, text := range got {
		if want[path] != text {
			return false
		}
	}
	return true
}

func expectAlone(t *testing.T, final, way string) {
	t.Helper()
	outcome(way).expectIn(t, final)
	if entries, _ := os.ReadDir(filepath.Dir(final)); len(entries) != 1 {
		t.Errorf("left beside the output: %v", entries)
	}
}

func TestACommitThatFailsAtAnyStepLeavesTheFolderAsItWas(t *testing.T) {
	broken := errors.New("the disk broke")
	for way := range ways {
		for n := 0; ; n++ {
			final := filepath.Join(t.TempDir(), "w")
			version1.writeTo(t, final)
			steps := 0
			report, err := update(t, final, way, func() error {
				steps++
				if steps == n+1 {
					return broken
				}
				return nil
			})
			if err == nil {
				expectAlone(t, final, way)
				if said := len(report.Warnings) > 0; n < 2 || said != (way != "swap") && runtime.GOOS != "windows" {
					t.Errorf("%s: %d steps, and the warnings %q", way, n, report.Warnings)
				}
				break
			}
			if got := visible(final); !errors.Is(err, broken) || !maps.Equal(got, version1) {
				t.Fatalf("%s, step %d: %v left %v", way, n, err, got)
			}
			_, err = update(t, final, way, func() error { return nil })
			check(t, err)
			expectAlone(t, final, way)
		}
	}
}

func TestAReplaceThatIsKilledAtAnyStepNeverMixesVersions(t *testing.T) {
	const victim, killed = "DIE_AT", 9
	if plan := strings.SplitN(os.Getenv(victim), ",", 3); len(plan) == 3 {
		left, _ := strconv.Atoi(plan[0])
		_, err := update(t, plan[2], plan[1], func() error {
			if left == 0 {
				os.Exit(killed)
			}
			left--
			return nil
		})
		check(t, err)
		return
	}
	for _, way := range []string{"swap", "two renames", "refill"} {
		for n := 0; ; n++ {
			final := filepath.Join(t.TempDir(), "w")
			version1.writeTo(t, final)
			cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
			cmd.Env = append(os.Environ(), fmt.Sprintf("%s=%d,%s,%s", victim, n, way, final))
			out, err := cmd.CombinedOutput()
			if err == nil && n > 2 {
				break
			}
			if cmd.ProcessState.ExitCode() != killed {
				t.Fatalf("%s, step %d: %v\n%s", way, n, err, out)
			}
			got := visible(final)
			whole := maps.Equal(got, version1) || maps.Equal(got, version2)
			if !version1.covers(got) && !version2.covers(got) || !whole && way == "swap" && runtime.GOOS != "windows" {
				t.Fatalf("%s, step %d left %v", way, n, got)
			}
			if way == "two renames" { // any later replace first puts the old version back
				o, err := Open(t.Context(), final, Options{Content: "3", IsDir: true, Replace: true})
				check(t, err)
				o.Close()
				version1.expectIn(t, final)
			}
			_, err = update(t, final, way, func() error { return nil })
			check(t, err)
			expectAlone(t, final, way)
		}
	}
}

func TestAReplaceSweepsWhatOtherVersionsLeft(t *testing.T) {
	final := filepath.Join(t.TempDir(), "w")
	version1.writeTo(t, final)
	o, err := Open(t.Context(), final, Options{Content: "interrupted", IsDir: true, Replace: true})
	check(t, err)
	check(t, errors.Join(o.Mkdir(""), o.Create("half", 1, []byte("x"))))
	o.Close()
	_, err = update(t, final, "swap", func() error { return nil })
	check(t, err)
	expectAlone(t, final, "swap")
}

// Only the refusal is tried here, so that a fault in it removes nothing.
func TestFoldersOfTheSystemArePrecious(t *testing.T) {
	for _, dir := range []string{"/", "/etc", "/usr", "/var", "/tmp"} {
		o := &Output{final: dir, options: Options{IsDir: true, Replace: true}}
		check(t, o.resolve())
		if err := o.checkNotPrecious(); exists(dir) && !errors.Is(err, ErrRefused) {
			t.Errorf("%s: %v", dir, err)
		}
	}
}

// A symlink from one spelling to the other stands in for a file system that folds them.
func TestNamesThatTheFileSystemConfusesAreRefused(t *testing.T) {
	for name, twin := range map[string]string{"model": "MODEL", "\u00e9": "e\u0301", "\u03c3": "\u03c2"} {
		o := stage(t, filepath.Join(t.TempDir(), "w"), false, files{name + "/f": "1"})
		if err := os.Symlink(name, o.inTemp(twin)); err != nil && !errors.Is(err, fs.ErrExist) {
			t.Skipf("NOT TESTED: this user may not make symlinks: %v", err)
		}
		if err := o.Create(twin+"/f", 1, nil); !errors.Is(err, ErrRefused) {
			t.Errorf("%q beside %q: %v", twin, name, err)
		}
		o.Discard()
	}
}

func TestAKeptFileThatChangesMeanwhileFailsTheCommit(t *testing.T) {
	final := t.TempDir()
	version1.writeTo(t, final)
	o := stage(t, final, true, files{"config": "2"})
	defer o.Discard()
	_, err := o.Keep("same")
	check(t, err)
	files{"same": "edited"}.writeTo(t, final)
	if err := o.Commit(); err == nil || visible(final)["config"] != "1" {
		t.Errorf("Commit: %v, and it left %v", err, visible(final))
	}
}
