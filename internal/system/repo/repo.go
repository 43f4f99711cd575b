// Package repo knows the files of a repo, the folder that holds all that a node
// keeps. Whoever has its store open owns it.
package repo

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/crypto"

	"github.com/tensorswap/tswap/internal/system/disk"
)

// Dir is the path of a repo.
type Dir string

// Default returns the repo to use when none is named.
func Default() (Dir, error) {
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("%w; name a repo with --repo", err)
	}
	return Dir(filepath.Join(home, ".tswap")), nil
}

func (d Dir) file(name string) string { return filepath.Join(string(d), name) }

// Store returns the block store's folder.
func (d Dir) Store() string { return d.file("store") }

// Config returns the path of the config file, which need not exist.
func (d Dir) Config() string { return d.file("config.toml") }

// API returns the path of the file that holds a running daemon's URL.
func (d Dir) API() string { return d.file("api") }

// Token returns the path of the file that holds the control API's token.
func (d Dir) Token() string { return d.file("api.token") }

// Create makes the folder, for its owner alone, unless it exists. It refuses one that
// fails Check.
func (d Dir) Create() error {
	if err := d.Check(); err != nil {
		return err
	}
	if err := os.MkdirAll(string(d), 0o700); err != nil {
		return fmt.Errorf("create the repo: %w", err)
	}
	return nil
}

// Identity returns the node's key, which it makes on first use. Only the repo's
// owner may call it.
func (d Dir) Identity() (crypto.PrivKey, error) {
	path := d.file("identity.key")
	raw, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return newIdentity(path)
	}
	if err != nil {
		return nil, err
	}
	key, err := crypto.UnmarshalPrivateKey(raw)
	if err != nil {
		return nil, fmt.Errorf("%s is damaged (%w); restore it, or remove it to get a new peer ID", path, err)
	}
	return key, nil
}

func newIdentity(path string) (crypto.PrivKey, error) {
	key, _, err := crypto.GenerateEd25519Key(nil)
	if err != nil {
		return nil, err
	}
	raw, err := crypto.MarshalPrivateKey(key)
	if err != nil {
		return nil, err
	}
	return key, disk.WriteFile(path, raw, 0o600)
}

// MarkOnline notes that a node is on the network, and reports whether the last
// one that was left it without a goodbye. It is only a hint, so a full disk does
// not make it fail.
func (d Dir) MarkOnline() (crashed bool) { return d.mark("online") }

// mark makes an empty file, and reports whether it was there already.
func (d Dir) mark(name string) (existed bool) {
	f, err := os.OpenFile(d.file(name), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600)
	if err == nil {
		_ = f.Close()
	}
	return errors.Is(err, fs.ErrExist)
}

// MarkOffline undoes MarkOnline.
func (d Dir) MarkOffline() { _ = os.Remove(d.file("online")) }
