// Package ingest cuts a user's file or folder into blocks, and puts them in a node's store:
// as copies, or as references to where they lie.
package ingest

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/fetch"
)

// fileSyncers is how many files that are added in place are synced at once.
const fileSyncers = 32

// Options adjusts Path. Its fields are those of node.AddOptions.
type Options struct {
	Profile         model.Profile
	InPlace, Hidden bool
	Expect          string
	Progress        func(fetch.Progress)
}

// Path imports the file or folder at path in job. The files that it refers to are synced
// when it returns, so that they are as durable as a pin made afterwards. It refuses the
// files of own, which is the node's repo.
func Path(ctx context.Context, job *blockstore.Job, own repo.Dir, path string, o Options) (model.Imported, error) {
	var done, total atomic.Int64
	stopReports := fetch.Report(o.Progress, func() fetch.Progress { return fetch.Progress{Done: done.Load(), Total: total.Load()} })
	defer stopReports()
	isOwn := ownFiles(own)
	var syncers errgroup.Group
	syncers.SetLimit(fileSyncers)

	put := func(b model.Block) error {
		if isOwn(b.Path) {
			return fmt.Errorf("%s is part of this node's repo; add a folder that does not hold it", b.Path)
		}
		if !o.InPlace {
			return job.Write(b.CID, b.Data)
		}
		if file := b.Path; file != "" && b.Offset == 0 {
			syncers.Go(func() error { return disk.SyncExisting(file) })
		}
		return InPlace(job, b)
	}
	imported, err := model.Import(ctx, path, put, model.ImportOptions{
		Profile: o.Profile,
		Hidden:  o.Hidden,
		Progress: func(doneBytes, totalBytes int64) {
			done.Store(doneBytes)
			total.Store(totalBytes)
		},
	})
	syncErr := syncers.Wait()
	if err != nil {
		return imported, err
	}
	if o.Expect != "" && o.Expect != imported.CID.String() {
		return imported, fmt.Errorf("its CID is %s, and not the expected %q", imported.CID, o.Expect)
	}
	return imported, syncErr
}

// InPlace records where a block lies in its file, or stores it if it lies in none.
func InPlace(job *blockstore.Job, b model.Block) error {
	if b.Path == "" {
		return job.Write(b.CID, b.Data)
	}
	return job.Refer(b.CID, b.Data, blockstore.Ref{Path: b.Path, Offset: b.Offset, Skip: b.Skip, Length: b.Length})
}

// ownFiles returns a test of whether a real path is in the repo, which holds the node's
// private key and grows as it is read. The spool does not count: it is there to be added.
func ownFiles(dir repo.Dir) func(path string) bool {
	if resolved, err := filepath.EvalSymlinks(string(dir)); err == nil {
		dir = repo.Dir(resolved)
	}
	const separator = string(filepath.Separator)
	inRepo, inSpool := string(dir)+separator, dir.Spool()+separator
	return func(path string) bool { return strings.HasPrefix(path, inRepo) && !strings.HasPrefix(path, inSpool) }
}
