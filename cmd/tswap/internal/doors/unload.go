package doors

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node"
)

const (
	maxEntries = 1 << 20
	maxPath    = 4096
	// maxContent keeps any sum of sizes from overflowing.
	maxContent = 1 << 50
	unloadSize = 1 << 20
)

// checkManifest refuses one whose paths could leave its root, or whose parts do not
// cover each file exactly once.
func checkManifest(m node.Manifest) error {
	if len(m.Entries) == 0 || len(m.Entries) > maxEntries || m.Entries[0].Name != "" || m.Entries[0].Type == "symlink" {
		return invalid("a manifest has 1 to %d entries, of which the first is a file or folder with no name", maxEntries)
	}
	kinds := map[string]string{".": m.Entries[0].Type}
	for i, e := range m.Entries {
		safe := i == 0 || fs.ValidPath(e.Name) && len(e.Name) <= maxPath && kinds[e.Name] == "" && kinds[path.Dir(e.Name)] == "directory"
		if !safe || !slices.Contains([]string{"file", "directory", "symlink"}, e.Type) {
			return invalid("the manifest's entry %q is unsafe, repeated or out of order", e.Name)
		}
		kinds[e.Name] = e.Type
	}
	covered, total := make([]int64, len(m.Entries)), int64(0)
	for _, p := range slices.SortedFunc(slices.Values(m.Parts), func(a, b node.Part) int {
		return cmp.Or(cmp.Compare(a.Offset, b.Offset), cmp.Compare(a.Size, b.Size))
	}) {
		if p.Entry < 0 || p.Entry >= len(m.Entries) || m.Entries[p.Entry].Type != "file" || p.Offset != covered[p.Entry] || p.Size < 0 || p.Size > maxContent-total {
			return invalid("the manifest's parts overlap, leave a hole or lie outside its files")
		}
		covered[p.Entry] += p.Size
		total += p.Size
	}
	for i, e := range m.Entries {
		if e.Type == "file" && covered[i] != e.Size || total != m.Size {
			return invalid("the manifest's sizes do not add up")
		}
	}
	return nil
}

// unload writes a manifest's stream to the absolute path to, as get would: it has
// that name only once it is whole and synced. It returns a warning for each symlink
// that it left out, and calls advance with the size of each write.
func unload(ctx context.Context, m node.Manifest, stream io.Reader, to string, force bool, advance func(int64)) (warnings []string, err error) {
	if err := checkManifest(m); err != nil {
		return nil, err
	}
	// With no hashes to check it by, what an earlier run left is not used.
	out, err := output.Open(ctx, to, "door", m.Entries[0].Type == "directory", force)
	if err == nil && out.Resumed() {
		out.Discard()
		out, err = output.Open(ctx, to, "door", m.Entries[0].Type == "directory", force)
	}
	if err != nil {
		return nil, err
	}
	err = out.CheckSpace(m.Size)
	for i := 0; err == nil && i < len(m.Entries); i++ {
		switch e := m.Entries[i]; {
		case e.Type == "directory":
			err = out.Mkdir(e.Name)
		case e.Type == "file":
			err = out.Create(e.Name, e.Size, nil)
		case !out.Symlink(e.Name, e.Target):
			warnings = append(warnings, fmt.Sprintf("left out the symlink %q: its target, %q, may lie outside the folder", e.Name, e.Target))
		}
	}
	if err == nil {
		err = writeParts(out, m, stream, advance)
	}
	if err == nil {
		err = out.Commit()
	}
	if err != nil {
		out.Discard()
	}
	return warnings, err
}

func writeParts(out *output.Output, m node.Manifest, stream io.Reader, advance func(int64)) error {
	buffer := make([]byte, min(m.Size+1, unloadSize))
	for _, p := range m.Parts {
		for done := int64(0); done < p.Size; {
			piece := buffer[:min(p.Size-done, int64(len(buffer)))]
			if _, err := io.ReadFull(stream, piece); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
				return fmt.Errorf("the transfer broke off: %w", io.ErrUnexpectedEOF)
			} else if err != nil {
				return err
			}
			if err := out.WriteAt(m.Entries[p.Entry].Name, piece, p.Offset+done); err != nil {
				return err
			}
			done += int64(len(piece))
			advance(int64(len(piece)))
		}
	}
	// Only the stream's proper end says that the other side met no error.
	switch _, err := io.ReadFull(stream, buffer[:1]); {
	case err == nil:
		return errors.New("the transfer is longer than its manifest")
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}
