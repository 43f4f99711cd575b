package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/gofrs/flock"
	"github.com/spf13/cobra"

	"github.com/tensorswap/tswap/cmd/tswap/internal/hub"
	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/node"
)

// fromHub downloads a repo into the spool, and calls add with that folder and with
// the options to add it by. The folder stays until add has worked, so that the same
// command resumes. The download is this process's own: the token and the proxies
// are its user's, not a daemon's.
func (a *app) fromHub(cmd *cobra.Command, name string, o node.AddOptions, quiet bool, add func(string, node.AddOptions) error) error {
	repo, err := hub.ParseRepo(name)
	if err != nil {
		return usageError{err}
	}
	if o.InPlace {
		return usage("--in-place needs files of your own, and %s has none here", name)
	}
	dir, err := a.load(cmd)
	if err != nil {
		return err
	}
	client, err := hub.FromEnvironment()
	if err != nil {
		return err
	}
	ctx := cmd.Context()
	snapshot, err := client.Snapshot(ctx, repo)
	if err != nil {
		return fmt.Errorf("add %s: %w", name, err)
	}
	spool := filepath.Join(dir.Spool(), "hub-"+snapshot.Commit)
	if err := errors.Join(dir.Create(), os.MkdirAll(spool, 0o700)); err != nil {
		return err
	}
	lock := flock.New(spool + ".lock")
	if locked, err := lock.TryLock(); !locked {
		return cmp.Or(err, fmt.Errorf("another command is already adding %s", name))
	}
	defer lock.Close()
	if err := a.download(ctx, client, snapshot, spool, quiet); err != nil {
		return fmt.Errorf("add %s: %w", name, err)
	}
	o.Name = cmp.Or(o.Name, repo.ID)
	if err := add(spool, o); err != nil {
		return err
	}
	return errors.Join(os.RemoveAll(spool), lock.Close(), os.Remove(lock.Path()))
}

func (a *app) download(ctx context.Context, client *hub.Client, s hub.Snapshot, spool string, quiet bool) error {
	var total, missing int64
	for _, f := range s.Files {
		total, missing = total+f.Size, missing+f.Size
		if info, err := os.Stat(filepath.Join(spool, f.Path)); err == nil {
			missing -= info.Size()
		}
	}
	// The files and the repo's copy of them are both on disk for a moment.
	if free, err := disk.Free(spool); err == nil && missing+total > 0 && uint64(missing+total) > free {
		return fmt.Errorf("it needs %s in the repo while it is imported, and %s is free", size(missing+total), size(int64(free)))
	}
	_, err := withProgress(a, quiet, false, func(show func(node.Progress)) (struct{}, error) {
		var done atomic.Int64
		result := make(chan error)
		go func() { result <- client.Download(ctx, s, spool, &done) }()
		for ticks := time.Tick(100 * time.Millisecond); ; {
			select {
			case err := <-result:
				return struct{}{}, err
			case <-ticks:
				if show != nil {
					show(node.Progress{Done: done.Load(), Total: total})
				}
			}
		}
	})
	return err
}
