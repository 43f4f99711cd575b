package output

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, final, content string, isDir, force bool) *Output {
	t.Helper()
	o, err := Open(t.Context(), final, Options{Content: content, IsDir: isDir, Force: force})
	check(t, err)
	return o
}

// files maps slash paths to contents.
type files map[string]string

func (want files) writeTo(t *testing.T, dir string) {
	t.Helper()
	for path, text := range want {
		path = filepath.Join(dir, path)
		check(t, os.MkdirAll(filepath.Dir(path), 0o777))
		check(t, os.WriteFile(path, []byte(text), 0o666))
	}
}

// expectIn fails unless dir holds exactly these files, hidden ones included.
func (want files) expectIn(t *testing.T, dir string) {
	t.Helper()
	got := files{}
	check(t, fs.WalkDir(os.DirFS(dir), ".", func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		text, err := os.ReadFile(filepath.Join(dir, path))
		got[path] = string(text)
		return err
	}))
	if !maps.Equal(got, want) {
		t.Errorf("%s holds %v, want %v", dir, got, want)
	}
}

// stage writes a folder's files into an output, and does not commit it.
func stage(t *testing.T, final string, force bool, content files) *Output {
	t.Helper()
	o := open(t, final, "folder", true, force)
	check(t, o.Mkdir(""))
	for path, text := range content {
		if dir, _, nested := strings.Cut(path, "/"); nested {
			check(t, o.Mkdir(dir))
		}
		check(t, o.Create(path, int64(len(text)), []byte(text)))
	}
	return o
}

func TestAFileHasItsNameOnlyAfterCommit(t *testing.T) {
	dir := t.TempDir()
	final := filepath.Join(dir, "model")
	o := open(t, final, "v1", false, false)
	check(t, o.Create("", 9, []byte("abc")))
	check(t, o.WriteAt("", []byte("ghi"), 6))
	check(t, o.WriteAt("", []byte("def"), 3))
	if _, err := os.Lstat(final); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("before Commit: %v", err)
	}
	check(t, o.Commit())
	files{"model": "abcdefghi"}.expectIn(t, dir)
	if entries, _ := os.ReadDir(dir); len(entries) != 1 {
		t.Errorf("left behind: %v", entries)
	}
}

func TestOnlyTheSameContentResumes(t *testing.T) {
	final := filepath.Join(t.TempDir(), "model")
	first := open(t, final, "v1", false, false)
	check(t, first.Create("", 8, nil))
	check(t, first.WriteAt("", []byte("half"), 4))
	first.Close()

	other := open(t, final, "v2", false, false)
	if other.Resumed() {
		t.Error("other content resumed from it")
	}
	other.Close()

	again := open(t, final, "v1", false, false)
	defer again.Close()
	check(t, again.Create("", 8, nil))
	got := make([]byte, 4)
	if !again.Resumed() || !again.ReadAt("", got, 4) || string(got) != "half" {
		t.Errorf("resumed %v, and read %q", again.Resumed(), got)
	}
	if again.ReadAt("", got, 0) {
		t.Error("a hole counted as written")
	}
	alloc := func(n int) []byte { return make([]byte, n) }
	if whole, tooLong := again.ReadSmall("", 8, alloc), again.ReadSmall("", 7, alloc); len(whole) != 8 || tooLong != nil {
		t.Errorf("ReadSmall gave %q within its limit, and %q past it", whole, tooLong)
	}
}

func TestAResumedFileThatIsTooLongIsCut(t *testing.T) {
	dir := t.TempDir()
	final := filepath.Join(dir, "model")
	first := open(t, final, "v1", false, false)
	check(t, first.Create("", 6, []byte("abcdef")))
	first.Close()
	again := open(t, final, "v1", false, false)
	check(t, again.Create("", 3, nil))
	check(t, again.Commit())
	files{"model": "abc"}.expectIn(t, dir)
}

func TestNothingIsLeftOfAnEmptyOrDiscardedDownload(t *testing.T) {
	dir := t.TempDir()
	open(t, filepath.Join(dir, "empty"), "v1", false, false).Close()
	stage(t, filepath.Join(dir, "hopeless"), false, files{"a": "1"}).Discard()
	if entries, _ := os.ReadDir(dir); len(entries) != 0 {
		t.Errorf("left behind: %v", entries)
	}
}

func TestWhatIsInTheWayIsRefusedAtTheStart(t *testing.T) {
	dir := t.TempDir()
	theirs := files{"file": "mine", "folder/a": "mine"}
	theirs.writeTo(t, dir)
	for _, c := range []struct {
		name         string
		isDir, force bool
		want         string
	}{
		{"file", false, false, "already exists"},
		{"file", true, false, "already exists"},
		{"folder", true, false, "already exists"},
		{"folder", false, true, "is a folder"},
	} {
		o, err := Open(t.Context(), filepath.Join(dir, c.name), Options{IsDir: c.isDir, Force: c.force})
		if err == nil {
			if c.isDir {
				err = cmp.Or(o.Mkdir(""), o.Ready())
			} else {
				err = o.Create("", 1, nil)
			}
			o.Close()
		}
		if err == nil || !strings.Contains(err.Error(), c.want) || errors.Is(err, fs.ErrExist) == c.force {
			t.Errorf("%+v: %v", c, err)
		}
	}
	theirs.expectIn(t, dir)
}

func TestWhatAppearsMeanwhileIsNotOverwritten(t *testing.T) {
	final := filepath.Join(t.TempDir(), "model")
	o := stage(t, final, false, files{"a": "new"})
	defer o.Close()
	files{"a": "mine"}.writeTo(t, final)
	if err := o.Commit(); !errors.Is(err, fs.ErrExist) {
		t.Errorf("Commit: %v", err)
	}
	files{"a": "mine"}.expectIn(t, final)
}

func TestAFolderFillsAnEmptyOneAndMergesOnlyWithForce(t *testing.T) {
	final := t.TempDir()
	check(t, stage(t, final, false, files{"a": "1", "sub/b": "1", "sub/old": "1"}).Commit())
	check(t, stage(t, final, true, files{"a": "2", "sub/b": "2", "new": "2"}).Commit())
	files{"a": "2", "sub/b": "2", "sub/old": "1", "new": "2"}.expectIn(t, final)
}

func TestForceNeverReplacesAFolderWithAFile(t *testing.T) {
	final := t.TempDir()
	files{"a/precious": "mine"}.writeTo(t, final)
	o := stage(t, final, true, nil)
	if err := o.Create("a", 1, nil); err == nil || !strings.Contains(err.Error(), "move it away") {
		t.Errorf("Create: %v", err)
	}
	o.Discard()
	files{"a/precious": "mine"}.expectIn(t, final)
}

func TestNoPathReachesOutside(t *testing.T) {
	dir := t.TempDir()
	o := stage(t, filepath.Join(dir, "model"), false, nil)
	for _, path := range []string{"../x", "../../x", "a/../../x", filepath.Join(dir, "x")} {
		if o.Create(path, 1, []byte("x")) == nil || o.Mkdir(path) == nil || o.WriteAt(path, []byte("x"), 0) == nil {
			t.Errorf("%q was accepted", path)
		}
	}
	o.Discard()
	files{}.expectIn(t, dir)
}

func TestOnlySymlinksThatStayInsideAreMade(t *testing.T) {
	final := filepath.Join(t.TempDir(), "model")
	o := stage(t, final, false, files{"a": "1", "sub/b": "2"})
	for _, target := range []string{"../../a", "/etc/passwd", "b/../../a", "", `..\a`, "c:a"} {
		if o.Symlink("sub/bad", target) {
			t.Errorf("a link to %q was accepted", target)
		}
	}
	if !o.Symlink("sub/up", "../a") {
		t.Fatal("a link within the folder was refused")
	}
	err := cmp.Or(o.Ready(), o.Commit())
	if runtime.GOOS == "windows" && errors.Is(err, fs.ErrPermission) {
		t.Skip("this user may not make symlinks")
	}
	check(t, err)
	if text, err := os.ReadFile(filepath.Join(final, "sub", "up")); string(text) != "1" {
		t.Errorf("through the link: %q, %v", text, err)
	}
	if _, err := os.Lstat(filepath.Join(final, "sub", "bad")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the refused link: %v", err)
	}
}

func TestASecondWriterWaitsForItsTurnOrItsContext(t *testing.T) {
	final := filepath.Join(t.TempDir(), "model")
	synctest.Test(t, func(t *testing.T) {
		first := open(t, final, "v1", false, false)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		if _, err := Open(ctx, final, Options{Content: "v2"}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a second writer: %v", err)
		}
		third, err := Open(t.Context(), final, Options{Content: "v1", Waiting: func(waiting bool) {
			if waiting {
				first.Close()
			}
		}})
		check(t, err)
		third.Close()
	})
	files{}.expectIn(t, filepath.Dir(final))
}

func TestMoreFilesThanStayOpenAreAllWritten(t *testing.T) {
	final := filepath.Join(t.TempDir(), "model")
	o := stage(t, final, false, nil)
	want := files{}
	for i := range keptOpen + 8 {
		name := fmt.Sprint(i)
		want[name] = name
		check(t, o.Create(name, int64(len(name)), nil))
		check(t, o.WriteAt(name, []byte(name), 0))
	}
	if len(o.open) != keptOpen {
		t.Errorf("%d files are open", len(o.open))
	}
	check(t, o.Commit())
	want.expectIn(t, final)
}

func TestWritesThatCrossSegmentsLandInAnyOrder(t *testing.T) {
	const piece, pieces = 3<<20 + 1, 6
	final := filepath.Join(t.TempDir(), "model")
	o := open(t, final, "v1", false, false)
	check(t, o.Create("", piece*pieces, nil))
	want := make([]byte, piece*pieces)
	for _, i := range []int{5, 2, 0, 3, 1, 4} {
		part := bytes.Repeat([]byte{byte(i + 1)}, piece)
		copy(want[i*piece:], part)
		check(t, o.WriteAt("", part, int64(i*piece)))
	}
	if len(o.written) != 1 {
		t.Errorf("%d segments count as unfilled; only the last, short one is", len(o.written))
	}
	check(t, o.Commit())
	if got, err := os.ReadFile(final); !bytes.Equal(got, want) {
		t.Errorf("the file differs: %d bytes, %v", len(got), err)
	}
}

func TestADownloadLargerThanTheDiskIsRefused(t *testing.T) {
	o := open(t, filepath.Join(t.TempDir(), "model"), "v1", false, false)
	defer o.Close()
	check(t, o.CheckSpace(1))
	if err := o.CheckSpace(1 << 62); err == nil || !strings.Contains(err.Error(), "not enough space") {
		t.Errorf("4 EiB: %v", err)
	}
}

func TestDestinationFollowsTheRulesOfCp(t *testing.T) {
	dir := t.TempDir()
	check(t, os.Mkdir(filepath.Join(dir, "folder"), 0o777))
	for _, c := range []struct {
		output string
		isDir  bool
		want   string
	}{
		{"", false, "name"},
		{"other", false, "other"},
		{"folder", false, "folder/name"},
		{"new/", false, "new/name"},
		{"folder", true, "folder"},
		{filepath.Join(dir, "absolute"), true, "absolute"},
	} {
		got, err := Destination(dir, c.output, "name", c.isDir)
		if want := filepath.Join(dir, c.want); got != want || err != nil {
			t.Errorf("%+v: %q, %v", c, got, err)
		}
	}
	if got, err := Destination(dir, "", "../name", false); err == nil {
		t.Errorf("a name that leads outside gave %q", got)
	}
}
