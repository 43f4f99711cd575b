package rig

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"

	"github.com/gofrs/flock"
)

// BuildTswap builds the checkout's tswap into dir and returns its path. Each
// caller gets a copy of its own, which no later build replaces in mid-run.
func BuildTswap(ctx context.Context, dir string) (string, error) {
	root, err := checkout(ctx)
	if err != nil {
		return "", err
	}
	path, err := filepath.Abs(filepath.Join(dir, executable("tswap")))
	if err != nil {
		return "", err
	}
	_, err = tool(ctx, root, "go", "build", "-o", path, "./cmd/tswap")
	return path, err
}

// BuildKubo returns the path of the kubo that tools/go.mod pins. The first call
// builds it, which takes minutes, into the user's cache folder.
func BuildKubo(ctx context.Context) (string, error) {
	root, err := checkout(ctx)
	if err != nil {
		return "", err
	}
	tools := filepath.Join(root, "tools")
	pins, err := os.ReadFile(filepath.Join(tools, "go.mod"))
	if err != nil {
		return "", err
	}
	key := sha256.Sum256(append(pins, runtime.Version()+runtime.GOARCH...))
	dir, err := cached(fmt.Sprintf("kubo-%x", key[:6]), func(dir string) error {
		_, err := tool(ctx, tools, "go", "build", "-o", filepath.Join(dir, executable("ipfs")), "github.com/ipfs/kubo/cmd/ipfs")
		return err
	})
	return filepath.Join(dir, executable("ipfs")), err
}

// cached returns a folder in the user's cache, which fill writes if it is not
// there. The folder appears whole or not at all.
func cached(name string, fill func(dir string) error) (string, error) {
	base, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	dir := filepath.Join(base, "tswap-rig", name)
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return "", err
	}
	lock := flock.New(dir + ".lock")
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer lock.Close()
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return dir, err
	}
	partial := dir + ".partial"
	if err := errors.Join(os.RemoveAll(partial), os.Mkdir(partial, 0o755)); err != nil {
		return "", err
	}
	if err := fill(partial); err != nil {
		return "", err
	}
	return dir, os.Rename(partial, dir)
}

// checkout returns the root of the module that holds the working folder.
func checkout(ctx context.Context) (string, error) {
	root, err := tool(ctx, "", "go", "list", "-m", "-f", "{{.Dir}}", "github.com/tensorswap/tswap")
	if err != nil {
		return "", fmt.Errorf("run this inside a tswap checkout: %w", err)
	}
	return root, nil
}

// tool runs a build tool with the user's own environment.
func tool(ctx context.Context, dir, name string, args ...string) (string, error) {
	cmd := exec.CommandContext(ctx, name, args...)
	var stderr bytes.Buffer
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", name, strings.Join(args, " "), err, bytes.TrimSpace(stderr.Bytes()))
	}
	return strings.TrimSpace(string(out)), nil
}

func executable(name string) string {
	if runtime.GOOS == "windows" {
		return name + ".exe"
	}
	return name
}
