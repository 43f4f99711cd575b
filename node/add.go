package node

import (
	"cmp"
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/internal/system/repo"
	"github.com/tensorswap/tswap/model"
)

// fileSyncers is how many files that are added in place are synced at once.
const fileSyncers = 32

// AddOptions adjusts Add.
type AddOptions struct {
	// Profile is model.TensorV1 if empty.
	Profile model.Profile `json:"profile,omitempty"`
	// InPlace leaves the bytes in their files, and stores only where they are. A
	// file that later changes or moves is no longer served.
	InPlace bool `json:"in_place,omitempty"`
	// Hidden includes a folder's entries whose names start with a dot.
	Hidden bool `json:"hidden,omitempty"`
	// Name names the pin.
	Name string `json:"name,omitempty"`
	// Expect, if not empty, is the CID that the content must have. If it has another,
	// nothing is pinned.
	Expect string `json:"expect,omitempty"`
	// Progress is as in FetchOptions.
	Progress func(Progress) `json:"-"`
}

// Added is what Add did.
type Added struct {
	CID     string `json:"cid"`
	Bytes   int64  `json:"bytes"`
	Files   int    `json:"files"`
	Tensors int    `json:"tensors"`
	// Hidden lists the hidden files and folders that were left out.
	Hidden   []string `json:"hidden,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Add imports a file or folder and pins it. When it returns, that is durable.
func (n *Node) Add(ctx context.Context, path string, o AddOptions) (Added, error) {
	profile, err := model.ParseProfile(string(o.Profile))
	if err != nil {
		return Added{}, invalid("%v", err)
	}
	if err := checkPinName(o.Name); err != nil {
		return Added{}, err
	}
	ctx, leave, err := n.enter(ctx)
	if err != nil {
		return Added{}, err
	}
	defer leave()
	job := n.store.Begin()
	defer job.End()
	var done, total atomic.Int64
	defer report(o.Progress, func() Progress { return Progress{Done: done.Load(), Total: total.Load()} })()

	// A file that changes after this time is one that CheckPins reads again.
	started := time.Now()
	// Files that hold blocks must be as durable as the pin.
	var syncing errgroup.Group
	syncing.SetLimit(fileSyncers)
	ownFiles := n.ownFiles()
	spool := repo.Dir(ownFiles).Spool() + string(filepath.Separator)
	put := func(b model.Block) (err error) {
		switch {
		case strings.HasPrefix(b.Path, ownFiles) && !strings.HasPrefix(b.Path, spool):
			// The repo holds the node's private key, and grows as it is read.
			return fmt.Errorf("%s is part of this node's repo; add a folder that does not hold it", b.Path)
		case o.InPlace && b.Path != "":
			err = job.Refer(b.CID, b.Data, blockstore.Ref{Path: b.Path, Offset: b.Offset, Skip: b.Skip, Length: b.Length})
			if path := b.Path; b.Offset == 0 {
				syncing.Go(func() error { return disk.SyncExisting(path) })
			}
		default:
			err = job.Write(b.CID, b.Data)
		}
		n.provider.Stored(b.CID)
		return err
	}
	imported, err := model.Import(ctx, path, put, model.ImportOptions{
		Profile:  profile,
		Hidden:   o.Hidden,
		Progress: func(d, t int64) { done.Store(d); total.Store(t) },
	})
	if err == nil && o.Expect != "" && o.Expect != imported.CID.String() {
		err = fmt.Errorf("its CID is %s, and not the expected %q", imported.CID, o.Expect)
	}
	if err = cmp.Or(err, syncing.Wait()); err == nil {
		err = n.pin(blockstore.Pin{CID: imported.CID, Name: o.Name, InPlace: o.InPlace, Added: started})
	}
	if err != nil {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		return Added{}, fmt.Errorf("add %s: %w", path, err)
	}
	return Added{
		CID: imported.CID.String(), Bytes: imported.Bytes, Files: imported.Files, Tensors: imported.Tensors,
		Hidden: imported.Hidden, Warnings: imported.Warnings,
	}, nil
}

// ownFiles returns what the real path of each of the repo's files starts with.
func (n *Node) ownFiles() string {
	dir := string(n.repo)
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	}
	return dir + string(filepath.Separator)
}
