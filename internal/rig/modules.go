package rig

import "context"

// Module returns the version of a dependency that go.mod selects, and the folder of its
// source. A test binary records neither.
func Module(ctx context.Context, path string) (version, dir string, err error) {
	version, err = tool(ctx, "", "go", "list", "-m", "-f", "{{.Version}}", path)
	if err != nil {
		return "", "", err
	}
	dir, err = tool(ctx, "", "go", "list", "-m", "-f", "{{.Dir}}", path)
	return version, dir, err
}
