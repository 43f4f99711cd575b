package output

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// remote matches the start of a URL, also once its two slashes have been cleaned to one,
// and of a path as scp takes it. One letter before a colon is a drive.
var remote = regexp.MustCompile(`^(?:[A-Za-z][\w+.:-]+:[/\\]|[\w.-]+@[\w.-]+:)`)

// CheckLocal refuses an output that was surely not meant as the local path that it also is.
func CheckLocal(output string) error {
	switch {
	case remote.MatchString(output):
		return fmt.Errorf("the output %q is not a local path; write to a folder and copy from there, or start with ./ if that name is meant", output)
	case output == "~" || strings.HasPrefix(output, "~/"):
		return fmt.Errorf("no shell has expanded the ~ in the output %q; spell the folder out, or start with ./ if that name is meant", output)
	case strings.ContainsRune(output, 0):
		return fmt.Errorf("the output %q has a NUL in it", output)
	}
	return nil
}

// Destination returns the absolute path for a download that is called name. output
// is where its user asked for it, relative to dir, and may be empty. As with cp, a
// file goes inside an output that is a folder.
func Destination(dir, output, name string, isDir bool) (string, error) {
	final := cmp.Or(output, name)
	if !filepath.IsAbs(final) {
		final = filepath.Join(dir, final)
	}
	info, err := os.Stat(final)
	inside := output != "" && !isDir && (err == nil && info.IsDir() || os.IsPathSeparator(output[len(output)-1]))
	if (inside || output == "") && !filepath.IsLocal(name) {
		return "", fmt.Errorf("%q cannot be a file's name on this system; choose one with -o", name)
	}
	if inside {
		final = filepath.Join(final, name)
	}
	return filepath.Abs(final)
}

// resolve sets the target. A symlink at the destination is the user's own: it stays, and
// what it points to is written.
func (o *Output) resolve() error {
	o.target = o.final
	_, err := os.Stat(o.final)
	if err == nil {
		resolved, err := filepath.EvalSymlinks(o.final)
		if err == nil { // it fails on a pipe under /dev/fd, and during another writer's commit
			o.target = resolved
		}
		return nil
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return o.explain("", err)
	}
	// Stat has followed these links to their end, so they make no loop.
	for range 255 {
		to, err := os.Readlink(o.target)
		if err != nil {
			return nil
		}
		if !o.Overwrites() {
			return existsError(o.final)
		}
		if !filepath.IsAbs(to) {
			parent, _ := filepath.EvalSymlinks(filepath.Dir(o.target))
			to = filepath.Join(parent, to)
		}
		o.target = filepath.Clean(to)
		if _, err := os.Stat(filepath.Dir(o.target)); err != nil {
			return fmt.Errorf("%s is a symlink into %s, which is not there", o.final, filepath.Dir(o.target))
		}
	}
	return nil
}
