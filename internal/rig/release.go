package rig

import (
	"archive/zip"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
)

// A Release is the full hash of a released commit.
type Release string

// String returns the short form of the hash.
func (r Release) String() string { return fmt.Sprintf("%.7s", string(r)) }

var fullHash = regexp.MustCompile(`^[0-9a-f]{40}$`)

// Releases returns the commits that compat/releases.txt lists, oldest first.
func Releases(ctx context.Context) ([]Release, error) {
	root, err := checkout(ctx)
	if err != nil {
		return nil, err
	}
	path := filepath.Join(root, "compat", "releases.txt")
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var releases []Release
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(line)
		if line == "" || strings.HasPrefix(line, "#") {
			continue
		}
		if !fullHash.MatchString(line) {
			return nil, fmt.Errorf("%s: %q is not a commit's full hash", path, line)
		}
		releases = append(releases, Release(line))
	}
	if len(releases) == 0 {
		return nil, fmt.Errorf("%s lists no release", path)
	}
	return releases, nil
}

// Source returns a folder in the user's cache that holds the release's files,
// taken from git history. Callers share it, and must not change it.
func (r Release) Source(ctx context.Context) (string, error) {
	root, err := checkout(ctx)
	if err != nil {
		return "", err
	}
	// Asking first keeps a warm cache from hiding a history that lacks the commit.
	_, err = tool(ctx, root, "git", "cat-file", "-e", string(r)+"^{commit}")
	if err != nil {
		return "", fmt.Errorf("the git history lacks release %v; in a shallow clone, run `git fetch --unshallow`: %w", r, err)
	}
	return cached("source-"+string(r), func(dir string) error {
		path := dir + ".zip"
		defer os.Remove(path)
		if _, err := tool(ctx, root, "git", "archive", "--output", path, string(r)); err != nil {
			return err
		}
		archive, err := zip.OpenReader(path)
		if err != nil {
			return err
		}
		defer archive.Close()
		return os.CopyFS(dir, archive)
	})
}

// Build returns the path of the release's tswap. The first call builds it, into
// the user's cache.
func (r Release) Build(ctx context.Context) (string, error) {
	source, err := r.Source(ctx)
	if err != nil {
		return "", err
	}
	name := fmt.Sprintf("tswap-%s-%s-%s", string(r), runtime.Version(), runtime.GOARCH)
	dir, err := cached(name, func(dir string) error {
		_, err := tool(ctx, source, "go", "build", "-buildvcs=false", "-o", filepath.Join(dir, executable("tswap")), "./cmd/tswap")
		return err
	})
	return filepath.Join(dir, executable("tswap")), err
}

// With returns a node that runs another build of tswap on t's repo. It has no daemon.
func (t *Tswap) With(program string) *Tswap {
	other := &Tswap{t.Node}
	other.Daemon, other.Addr = nil, ""
	other.program = append([]string{program}, t.program[1:]...)
	return other
}

// Setenv sets an environment variable for the node's later commands.
func (n *Node) Setenv(name, value string) {
	n.env = append(slices.Clip(n.env), name+"="+value)
}
