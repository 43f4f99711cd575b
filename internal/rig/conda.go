package rig

import (
	"context"
	"crypto/sha256"
	"fmt"
	"path/filepath"
)

// CondaPython returns the path of a Python that has these packages of conda-forge. The
// first call installs them with micromamba, into the user's cache folder.
func CondaPython(ctx context.Context, packages ...string) (string, error) {
	dir, err := cached(fmt.Sprintf("conda-%.6x", sha256.Sum256(fmt.Append(nil, packages))), func(dir string) error {
		args := []string{"create", "--yes", "--quiet", "--prefix", filepath.Join(dir, "env"), "--override-channels", "--channel", "conda-forge"}
		_, err := tool(ctx, "", "micromamba", append(args, packages...)...)
		return err
	})
	return filepath.Join(dir, "env", "bin", "python"), err
}
