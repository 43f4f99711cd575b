package rig

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
)

// A Tree describes a file or folder, by the slash-separated path of each entry.
// The root is ".".
type Tree map[string]Entry

// An Entry is a folder, or a file with a size and SHA-256 hash.
type Entry struct {
	Folder bool
	Size   int64
	Hash   [sha256.Size]byte
}

// ReadTree hashes the file or folder at root, following links to files.
func ReadTree(root string) (Tree, error) {
	tree := Tree{}
	err := filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		name, err := filepath.Rel(root, path)
		if err != nil {
			return err
		}
		entry := Entry{Folder: true}
		if !d.IsDir() {
			entry, err = hashFile(path)
		}
		tree[filepath.ToSlash(name)] = entry
		return err
	})
	return tree, err
}

func hashFile(path string) (Entry, error) {
	f, err := os.Open(path)
	if err != nil {
		return Entry{}, err
	}
	defer f.Close()
	h := sha256.New()
	size, err := io.Copy(h, f)
	return Entry{Size: size, Hash: [sha256.Size]byte(h.Sum(nil))}, err
}

// Size returns the bytes in all of the tree's files.
func (t Tree) Size() (size int64) {
	for _, entry := range t {
		size += entry.Size
	}
	return size
}

// Check returns an error that names the first difference between t and what is at root.
func (t Tree) Check(root string) error {
	got, err := ReadTree(root)
	if err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(t)) {
		switch entry, ok := got[name]; {
		case !ok:
			return fmt.Errorf("%s is missing", filepath.Join(root, name))
		case entry != t[name]:
			return fmt.Errorf("%s (%d bytes) differs from the original (%d bytes)", filepath.Join(root, name), entry.Size, t[name].Size)
		}
	}
	for name := range got {
		if _, ok := t[name]; !ok {
			return fmt.Errorf("%s is not in the original", filepath.Join(root, name))
		}
	}
	return nil
}
