// Package demo holds the parts of `tswap demo`: a generated model, nodes that contact
// no other machine, and a check of the copy that does not rely on them.
package demo

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
)

// StartNode starts a node that listens only on loopback, and uses none of the user's
// settings.
func StartNode(repo string) (*node.Node, error) {
	return node.New(node.Config{Repo: repo, Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0"}})
}

// Generate writes a BF16 model of that size.
func Generate(ctx context.Context, path string, size int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	stopWatching := context.AfterFunc(ctx, func() { _ = f.Close() })
	defer stopWatching()
	if err := synth.Stream(f, synth.Spec{Size: size, Seed: 1}); err != nil {
		return err
	}
	return f.Sync() // otherwise the timed fetch would wait for this file's pages too
}

// Compare checks a copy against its source by reading both, with no help from a node.
// files is how many the copy should have.
func Compare(ctx context.Context, source, copied string, files int) error {
	err := filepath.WalkDir(copied, func(path string, d fs.DirEntry, err error) error {
		if err := errors.Join(err, ctx.Err()); err != nil || d.IsDir() {
			return err
		}
		original := source + path[len(copied):]
		want, err := hashFile(original)
		if err != nil {
			return err
		}
		files--
		if got, err := hashFile(path); err != nil || !bytes.Equal(got, want) {
			return errors.Join(fmt.Errorf("the copy of %s differs", original), err)
		}
		return nil
	})
	if err == nil && files != 0 {
		return fmt.Errorf("the copy of %s has the wrong number of files", source)
	}
	return err
}

func hashFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	h := sha256.New()
	_, err = io.Copy(h, f)
	return h.Sum(nil), err
}
