package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node"
)

// write saves a manifest's stream at the absolute path to, as get would: the output
// has that name only once it is whole and synced. It returns a warning for each
// symlink that it left out, with the output's own, and calls advance with the size of each write.
func write(ctx context.Context, m node.Manifest, stream io.Reader, to string, o output.Options, advance func(int64)) (warnings []string, err error) {
	if err := checkManifest(m); err != nil {
		return nil, err
	}
	o.Content, o.IsDir = "door", isFolder(m)
	// There are no hashes by which to check what an earlier run left.
	out, err := output.OpenFresh(ctx, to, o)
	if err != nil {
		return nil, err
	}
	warnings, err = createEntries(out, m)
	if err == nil {
		err = writeParts(out, m, stream, advance)
	}
	if err == nil {
		err = out.Commit()
	}
	if err != nil {
		out.Discard()
	}
	return append(warnings, out.Report().Warnings...), err
}

// createEntries makes the manifest's folders, symlinks and empty files.
func createEntries(out *output.Output, m node.Manifest) (warnings []string, err error) {
	if err := out.CheckSpace(m.Size); err != nil {
		return nil, err
	}
	for _, e := range m.Entries {
		switch e.Type {
		case "directory":
			err = out.Mkdir(e.Name)
		case "file":
			err = out.Create(e.Name, e.Size, nil)
			if e.Executable {
				out.SetExecutable(e.Name)
			}
		case "symlink":
			made := out.Symlink(e.Name, e.Target)
			if !made {
				warnings = append(warnings, fmt.Sprintf("left out the symlink %q: its target, %q, may lie outside the folder", e.Name, e.Target))
			}
		}
		if err != nil {
			return warnings, err
		}
	}
	return warnings, out.Ready()
}

// writeSize is the most bytes in one write.
const writeSize = 1 << 20

// writeParts copies the stream into the files that the manifest's parts belong to.
func writeParts(out *output.Output, m node.Manifest, stream io.Reader, advance func(int64)) error {
	buffer := make([]byte, min(m.Size+1, writeSize))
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
	// Read on to io.EOF: only that says that the other side met no error.
	_, err := io.ReadFull(stream, buffer[:1])
	switch {
	case err == nil:
		return errors.New("the transfer is longer than its manifest")
	case errors.Is(err, io.EOF):
		return nil
	default:
		return err
	}
}
