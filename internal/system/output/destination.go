package output

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
)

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
