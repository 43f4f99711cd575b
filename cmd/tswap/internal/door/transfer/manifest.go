package transfer

import (
	"cmp"
	"io/fs"
	"path"
	"slices"

	"github.com/tensorswap/tswap/cmd/tswap/internal/errkind"
	"github.com/tensorswap/tswap/node"
)

// Limits on a manifest.
const (
	maxEntries = 1 << 20
	maxPath    = 4096
	// maxContent keeps any sum of sizes from overflowing.
	maxContent = 1 << 50
)

// checkManifest refuses a manifest whose paths could leave its root, or whose parts
// do not cover each file exactly once.
func checkManifest(m node.Manifest) error {
	if err := checkEntries(m.Entries); err != nil {
		return err
	}
	return checkParts(m)
}

func checkEntries(entries []node.Entry) error {
	if len(entries) == 0 || len(entries) > maxEntries || entries[0].Name != "" || entries[0].Type == "symlink" {
		return errkind.Invalid("a manifest has 1 to %d entries, of which the first is a file or folder with no name", maxEntries)
	}
	types := map[string]string{".": entries[0].Type}
	for i, e := range entries {
		// Each entry but the root is new, and lies in a folder that came before it.
		safe := i == 0 || fs.ValidPath(e.Name) && len(e.Name) <= maxPath && types[e.Name] == "" && types[path.Dir(e.Name)] == "directory"
		if !safe || !slices.Contains([]string{"file", "directory", "symlink"}, e.Type) {
			return errkind.Invalid("the manifest's entry %q is unsafe, repeated or out of order", e.Name)
		}
		types[e.Name] = e.Type
	}
	return nil
}

func checkParts(m node.Manifest) error {
	parts := slices.SortedFunc(slices.Values(m.Parts), func(a, b node.Part) int {
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Size, b.Size))
	})
	covered := make([]int64, len(m.Entries))
	var total int64
	for _, p := range parts {
		inFile := p.Entry >= 0 && p.Entry < len(m.Entries) && m.Entries[p.Entry].Type == "file"
		if !inFile || p.Offset != covered[p.Entry] || p.Size < 0 || p.Size > maxContent-total {
			return errkind.Invalid("the manifest's parts overlap, leave a hole or lie outside its files")
		}
		covered[p.Entry] += p.Size
		total += p.Size
	}
	for i, e := range m.Entries {
		if e.Type == "file" && covered[i] != e.Size || total != m.Size {
			return errkind.Invalid("the manifest's sizes do not add up")
		}
	}
	return nil
}

// isFolder reports whether a checked manifest describes a folder, and not one file.
func isFolder(m node.Manifest) bool { return m.Entries[0].Type == "directory" }
