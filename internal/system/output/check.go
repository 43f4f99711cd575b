package output

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"golang.org/x/text/unicode/norm"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// ErrRefused is matched by the errors that say that an output cannot go to its destination
// as that is now.
var ErrRefused = errors.New("the destination is refused")

// refusal matches ErrRefused, and fs.ErrExist if leave to overwrite would help.
type refusal struct {
	text   string
	exists bool
}

func (e refusal) Error() string { return e.text }

func (e refusal) Is(target error) bool {
	return target == ErrRefused || e.exists && target == fs.ErrExist
}

func refuse(format string, args ...any) error { return refusal{text: fmt.Sprintf(format, args...)} }

func existsError(path string) error { return refusal{path + " already exists", true} }

// checkTarget looks at the destination itself.
func (o *Output) checkTarget() error {
	info, err := os.Stat(o.target)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return nil
	case err != nil:
		return o.explain("", err)
	case info.IsDir() && !o.options.IsDir:
		return refuse("%s is a folder; choose another place", o.final)
	case !info.IsDir() && !info.Mode().IsRegular():
		return refuse("%s is not a regular file; choose another place, or write to stdout", o.final)
	}
	o.old = info
	o.met[""] = info
	if o.replacesFolder() {
		return o.checkRemovable()
	}
	return nil
}

// meet returns what is at the destination under a path, or nil. It looks through no symlink,
// since it goes only into folders that it has met.
func (o *Output) meet(name string) (fs.FileInfo, error) {
	if name == "" || o.old == nil {
		return o.old, nil
	}
	o.mu.Lock()
	info, parent := o.met[name], o.met[parentOf(name)]
	o.mu.Unlock()
	if info != nil || parent == nil || !parent.IsDir() {
		return info, nil
	}
	info, err := os.Lstat(o.inTarget(name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, refusal{text: o.explain(name, err).Error()}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.met[name] = info
	return info, nil
}

func parentOf(name string) string {
	if dir := path.Dir(name); dir != "." {
		return dir
	}
	return ""
}

// Existing opens the file that the destination has at path, or returns nil. The caller
// closes it.
func (o *Output) Existing(path string) (*os.File, int64) {
	if _, err := local(path); err != nil {
		return nil, 0
	}
	if old, _ := o.meet(path); old == nil {
		return nil, 0
	}
	info, err := os.Stat(o.inTarget(path))
	if err != nil || !info.Mode().IsRegular() {
		return nil, 0
	}
	f, err := os.Open(o.inTarget(path))
	if err != nil {
		return nil, 0
	}
	return f, info.Size()
}

// CheckFile fails unless a file can be written at path.
func (o *Output) CheckFile(path string) error { return o.checkEntry(path, 0) }

// checkEntry fails unless an entry of the given type can be put at path.
func (o *Output) checkEntry(path string, kind fs.FileMode) error {
	if _, err := local(path); err != nil {
		return err
	}
	// Inside the destination, these names are the writers' own.
	if path == filepath.Base(o.dir) || path == prefix+"lock" {
		return refuse("%q is a name that downloads keep for themselves", path)
	}
	// An os.Root reaches a path of any length, and no other program could.
	if long := o.inTemp(path); len(long) > shortestPathLimit {
		if _, err := os.Lstat(long); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return refusal{text: o.explain(path, err).Error()}
		}
	}
	old, err := o.meet(path)
	switch {
	case err != nil:
		return err
	case old != nil && old.IsDir() && kind.IsDir():
		return nil
	case old != nil && !o.replacesFolder():
		if err := o.checkOverwrite(path, old, kind); err != nil {
			return err
		}
	}
	if o.readOnly != nil {
		return o.readOnly
	}
	if path == "" || o.old == nil || o.replacesFolder() {
		return nil
	}
	return o.checkFolderTakes(path, old)
}

// shortestPathLimit is less than any system's limit on a path.
const shortestPathLimit = 1000

func (o *Output) checkOverwrite(path string, old fs.FileInfo, kind fs.FileMode) error {
	switch {
	case old.IsDir():
		return refuse("%s is a folder, and the download has a file of that name; move it away and run the same command", o.Final(path))
	case !old.Mode().IsRegular() && old.Mode().Type() != fs.ModeSymlink:
		return refuse("%s is not a regular file; move it away and run the same command", o.Final(path))
	case !o.Overwrites():
		return existsError(o.Final(path))
	case !disk.IsMount(o.inTarget(path)):
		return nil
	case !kind.IsRegular():
		return refuse("%s is a mounted file, so only a file can take its place", o.Final(path))
	}
	if err := disk.CheckWritable(o.inTarget(path)); err != nil {
		return refusal{text: o.explain(path, err).Error()}
	}
	return nil
}

// checkFolderTakes fails unless a rename can put path into the folder that is there for it.
func (o *Output) checkFolderTakes(path string, old fs.FileInfo) error {
	dir := parentOf(path)
	parent, err := o.meet(dir)
	if parent == nil || !parent.IsDir() {
		return err // the folder is new, and was checked itself
	}
	if err := disk.CheckWritable(o.inTarget(dir)); err != nil {
		return refusal{text: cannotWrite(o.Final(dir), err).Error()}
	}
	if old != nil && parent.Mode()&fs.ModeSticky != 0 && !disk.Owns(parent) && !disk.Owns(old) {
		return refuse("%s is another user's, in a folder where only its owner may replace it", o.Final(path))
	}
	for ; dir != ""; dir = parentOf(dir) {
		if disk.IsMount(o.inTarget(dir)) {
			return refuse("%s is a mount point inside the output; fetch that folder by itself", o.Final(dir))
		}
	}
	return nil
}

// add records a new entry in list. It fails if the file system takes its name
// for another entry's, as one that ignores case or accents does.
func (o *Output) add(list *[]string, path string) error {
	key := strings.ToLower(strings.ToUpper(norm.NFC.String(path)))
	o.mu.Lock()
	twin, seen := o.folded[key]
	o.folded[key] = path
	*list = append(*list, path)
	o.mu.Unlock()
	if !seen || twin == path {
		return nil
	}
	for _, in := range []func(string) string{o.inTemp, o.inTarget} {
		a, errA := os.Lstat(in(path))
		b, errB := os.Lstat(in(twin))
		if errA == nil && errB == nil && os.SameFile(a, b) && (a.IsDir() || !disk.HasOtherNames(a)) {
			return refuse("this file system cannot hold both %q and %q", path, twin)
		}
	}
	return nil
}
