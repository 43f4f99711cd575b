package model

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/internal/content/unixfs"
)

const (
	// maxFolderDepth leaves a reader that follows 256 links room for shards and
	// for the levels inside a file.
	maxFolderDepth = 128
	// maxEntries is the most that a fetch accepts. It also stops symlinks that multiply
	// a tree without looping.
	maxEntries = 1 << 20
)

// entry is a file or folder to import.
type entry struct {
	name        string
	displayPath string // for messages: the slash path below the root, or a lone file's name
	path        string // absolute and free of symlinks
	info        fs.FileInfo
	children    []*entry

	// Hashing a file sets these.
	link    unixfs.Link
	tensors int
	warning string
}

// listing is all that Import will read. Making it first gives progress a total,
// and reports a broken tree before any hashing.
type listing struct {
	root     *entry
	files    []*entry
	bytes    int64
	hidden   []string
	warnings []string

	options ImportOptions
	entries int
}

func scan(ctx context.Context, root string, o ImportOptions) (*listing, error) {
	info, err := os.Stat(root)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%q is %s, not a file or folder", root, kindOf(info.Mode()))
	}
	resolved, err := resolve(root)
	if err != nil {
		return nil, err
	}
	l := &listing{root: &entry{path: resolved, info: info}, options: o}
	if !info.IsDir() {
		l.root.displayPath = filepath.Base(root)
	}
	if err := l.add(ctx, l.root, nil); err != nil {
		return nil, err
	}
	l.checkCheckpoints()
	return l, nil
}

// resolve makes name absolute without cleaning it first, which would misread a
// ".." that follows a symlink.
func resolve(name string) (string, error) {
	name, err := filepath.EvalSymlinks(name)
	if err != nil || filepath.IsAbs(name) {
		return name, err
	}
	if filepath.VolumeName(name) != "" || os.IsPathSeparator(name[0]) { // Windows: C:x or \x
		return filepath.Abs(name)
	}
	dir, err := os.Getwd()
	if err == nil {
		dir, err = filepath.EvalSymlinks(dir)
	}
	return filepath.Join(dir, name), err
}

// add lists e, which lies in the folders above.
func (l *listing) add(ctx context.Context, e *entry, above []*entry) error {
	l.entries++
	if l.entries > maxEntries {
		return fmt.Errorf("%q holds more than %d files and folders", l.root.path, maxEntries)
	}
	if !e.info.IsDir() {
		l.files = append(l.files, e)
		l.bytes += e.info.Size()
		return nil
	}
	if slices.ContainsFunc(above, func(a *entry) bool { return a.path == e.path }) {
		return fmt.Errorf("%q leads back to a folder that contains it; remove the symlink", e.displayPath)
	}
	if len(above) > maxFolderDepth {
		return fmt.Errorf("%q is more than %d folders deep", e.displayPath, maxFolderDepth)
	}
	members, err := os.ReadDir(e.path)
	if err != nil {
		return err
	}
	above = append(above, e)
	// The other profiles promise kubo's CIDs, and kubo leaves this file out.
	keepsIndex := cmp.Or(l.options.Profile, TensorV1) == TensorV1 && isDistributed(members)
	for _, m := range members {
		if err := ctx.Err(); err != nil {
			return err
		}
		child := &entry{name: m.Name(), displayPath: path.Join(e.displayPath, m.Name()), path: filepath.Join(e.path, m.Name())}
		isIndex := keepsIndex && child.name == distributedIndex && !m.IsDir()
		if !l.options.Hidden && !isIndex && strings.HasPrefix(child.name, ".") {
			l.hidden = append(l.hidden, child.displayPath)
			continue
		}
		if err := l.stat(child, m.Type()&fs.ModeSymlink != 0); err != nil {
			return err
		}
		if mode := child.info.Mode(); !mode.IsDir() && !mode.IsRegular() {
			l.warnings = append(l.warnings, fmt.Sprintf("%q is left out: it is %s", child.displayPath, kindOf(mode)))
			continue
		}
		e.children = append(e.children, child)
		if err := l.add(ctx, child, above); err != nil {
			return err
		}
	}
	return nil
}

// stat sets e.info, and moves a symlink's e.path to its target.
func (l *listing) stat(e *entry, symlink bool) (err error) {
	e.info, err = os.Stat(e.path)
	switch {
	case symlink && errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%q is a symlink to nothing; restore its target or remove it: %w", e.displayPath, fs.ErrNotExist)
	case err != nil || !symlink || !e.info.IsDir() && !e.info.Mode().IsRegular():
		return err
	}
	e.path, err = filepath.EvalSymlinks(e.path)
	if err != nil || !e.info.IsDir() {
		return err
	}
	if rel, err := filepath.Rel(l.root.path, e.path); err != nil || !filepath.IsLocal(rel) {
		l.warnings = append(l.warnings, fmt.Sprintf("%q is a symlink to the folder %q, which is added too", e.displayPath, e.path))
	}
	return nil
}

func kindOf(mode fs.FileMode) string {
	switch {
	case mode&fs.ModeNamedPipe != 0:
		return "a pipe"
	case mode&fs.ModeSocket != 0:
		return "a socket"
	case mode&fs.ModeDevice != 0:
		return "a device"
	}
	return "a special file"
}
