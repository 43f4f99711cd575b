package rig

import (
	"context"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// PythonPackages returns a folder for PYTHONPATH that holds what pip installs with
// these arguments. The first call installs it, into the user's cache folder.
func PythonPackages(ctx context.Context, args ...string) (string, error) {
	version, err := tool(ctx, "", "python3", "--version")
	if err != nil {
		return "", err
	}
	return cached(fmt.Sprintf("python-%.6x", sha256.Sum256(fmt.Append(nil, version, args))), func(dir string) error {
		return pipInstall(ctx, dir, args...)
	})
}

func pipInstall(ctx context.Context, target string, args ...string) error {
	_, err := tool(ctx, "", "python3", append([]string{"-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--target", target}, args...)...)
	return err
}

// NodePackages returns a folder whose node_modules holds these npm packages. The
// first call installs them, into the user's cache folder.
func NodePackages(ctx context.Context, packages ...string) (string, error) {
	return cached(fmt.Sprintf("node-%.6x", sha256.Sum256(fmt.Append(nil, packages))), func(dir string) error {
		_, err := tool(ctx, dir, "npm", append([]string{"install", "--prefix", dir, "--no-audit", "--no-fund", "--ignore-scripts"}, packages...)...)
		return err
	})
}

// Clients is the Python client of this checkout and huggingface_hub, installed
// outside it.
type Clients struct {
	// Tswap holds the client alone, and Libraries all else.
	Tswap, Libraries string
}

func pythonLibraries(ctx context.Context) (string, error) {
	return PythonPackages(ctx, "huggingface_hub==2.8.0", "numpy==2.4.6", "ml_dtypes==0.7.0", "safetensors==0.8.0")
}

// InstallClients installs the Python client afresh, with pip, into the rig.
func (r *Rig) InstallClients(ctx context.Context) (c Clients, err error) {
	if c.Libraries, err = pythonLibraries(ctx); err != nil {
		return c, err
	}
	root, err := checkout(ctx)
	if err != nil {
		return c, err
	}
	c.Tswap = r.Path("site")
	return c, pipInstall(ctx, c.Tswap, "--no-deps", filepath.Join(root, "python"))
}

// Python returns a command that runs python3 with the clients, with tswap on its
// PATH, and with hub as the only hub that it knows.
func (r *Rig) Python(c Clients, hub string, args ...string) Command {
	list := func(paths ...string) string { return strings.Join(paths, string(os.PathListSeparator)) }
	return Command{Args: append([]string{"python3", "-B"}, args...), Env: []string{
		"PYTHONPATH=" + list(c.Tswap, c.Libraries), "PATH=" + list(filepath.Dir(r.programs.Tswap), os.Getenv("PATH")),
		"HF_ENDPOINT=" + hub, "HF_HOME=" + r.Path("hf"), "HF_TOKEN=", "NO_PROXY=*",
		"HF_HUB_DISABLE_TELEMETRY=1", "HF_HUB_DISABLE_UPDATE_CHECK=1", "HF_HUB_DISABLE_PROGRESS_BARS=1",
	}}
}

// Identity is part of what `tswap id --json` prints.
type Identity struct {
	HTTP   string `json:"http"`
	Status string `json:"status"`
}

// Identity asks the node's daemon where it listens.
func (t *Tswap) Identity() (id Identity, err error) {
	err = t.RunJSON(&id, "id", "--json")
	return id, err
}
