package main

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

	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/internal/content/synth"
	"github.com/tensorswap/tswap/node"
)

func (a *app) demo() *cobra.Command {
	modelSize := sizeFlag(512 << 20)
	cmd := &cobra.Command{
		Use:   "demo [PATH]",
		Short: "Move a model between two nodes on this machine",
		Long: `Start two nodes on loopback, move PATH or a generated model from one to the other
by CID, check it and print the speed. It contacts no other machine, uses none of
your settings, and removes all that it writes.`,
		Example: `  tswap demo
  tswap demo ./model`,
		Args: takes("[PATH]"),
		RunE: func(cmd *cobra.Command, args []string) error {
			if modelSize < synth.MinSize {
				return usage("--size must be at least %s", size(synth.MinSize))
			}
			dir, err := os.MkdirTemp("", "tswap-demo-")
			if err != nil {
				return err
			}
			defer os.RemoveAll(dir)
			source := filepath.Join(dir, "model.safetensors")
			if len(args) > 0 {
				source = args[0]
			} else {
				a.note("generating a BF16 model of %s", size(int64(modelSize)))
				if err := generate(cmd.Context(), source, int64(modelSize)); err != nil {
					return err
				}
			}
			return a.runDemo(cmd.Context(), dir, source)
		},
	}
	cmd.Flags().Var(&modelSize, "size", "the `SIZE` of the generated model")
	return cmd
}

func generate(ctx context.Context, path string, size int64) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	defer context.AfterFunc(ctx, func() { _ = f.Close() })()
	if err := synth.Stream(f, synth.Spec{Size: size, Seed: 1}); err != nil {
		return err
	}
	return f.Sync() // or the fetch's own sync would wait for this file too
}

func (a *app) runDemo(ctx context.Context, dir, source string) error {
	var nodes [2]*node.Node
	for i := range nodes {
		n, err := node.New(node.Config{
			Repo: filepath.Join(dir, fmt.Sprint("repo", i)), Network: node.Private, Listen: []string{"/ip4/127.0.0.1/tcp/0"},
		})
		if err != nil {
			return err
		}
		defer n.Close()
		nodes[i] = n
	}
	seeder, fetcher := nodes[0], nodes[1]

	added, err := withProgress(a, false, false, func(show func(node.Progress)) (node.Added, error) {
		return seeder.Add(ctx, source, node.AddOptions{InPlace: true, Progress: show})
	})
	if err != nil {
		return err
	}
	a.reportImport(added)
	a.note("one node shares it (%s) as %s", contents(added), added.CID)
	a.note("another fetches it from %s", seeder.Addrs()[0])
	got, err := withProgress(a, false, true, func(show func(node.Progress)) (node.Got, error) {
		return fetcher.Get(ctx, added.CID, node.GetOptions{
			Output:       filepath.Join(dir, "copy"),
			FetchOptions: node.FetchOptions{From: seeder.Addrs(), Progress: show},
		})
	})
	if err != nil {
		return err
	}
	if err := compare(ctx, source, got.Path, added.Files); err != nil {
		return err
	}
	return a.print(got.Transfer, func() error {
		return a.line("moved %s, verified and synced to disk; the copy is byte-identical", summary(got.Transfer))
	})
}

// compare checks a copy of so many files against its source, without the node.
func compare(ctx context.Context, source, copied string, files int) error {
	err := filepath.WalkDir(copied, func(path string, d fs.DirEntry, err error) error {
		if err = errors.Join(err, ctx.Err()); err != nil || d.IsDir() {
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
