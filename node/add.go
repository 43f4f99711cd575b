package node

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/catalog"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/ingest"
)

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
	// Share says that the user is handing the content out. Until it is unpinned, strangers
	// fetch it at full speed, unless Config.StrangerLimit is set.
	Share bool `json:"share,omitempty"`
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
		return Added{}, failure.Invalid("%v", err)
	}
	if err := catalog.CheckName(o.Name); err != nil {
		return Added{}, err
	}
	ctx, leave, err := n.calls.Enter(ctx)
	if err != nil {
		return Added{}, err
	}
	defer leave()
	job := n.store.Begin()
	defer job.End()

	// A file that changes after this time is one that CheckPins reads again.
	started := time.Now()
	imported, err := ingest.Path(ctx, job, n.repo, path, ingest.Options{
		Profile: profile, InPlace: o.InPlace, Hidden: o.Hidden, Expect: o.Expect, Progress: reportTo(o.Progress),
	})
	if err == nil {
		err = n.pins.Add(blockstore.Pin{CID: imported.CID, Name: o.Name, InPlace: o.InPlace, Added: started})
	}
	if err == nil && o.Share {
		err = n.shared.Add(ctx, imported.CID)
	}
	if err != nil {
		return Added{}, fmt.Errorf("add %s: %w", path, cmp.Or(context.Cause(ctx), err))
	}
	return Added{
		CID: imported.CID.String(), Bytes: imported.Bytes, Files: imported.Files, Tensors: imported.Tensors,
		Hidden: imported.Hidden, Warnings: imported.Warnings,
	}, nil
}
