package node

import (
	"cmp"
	"context"
	"fmt"

	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/node/internal/download"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/plan"
)

// GetOptions adjusts Get.
type GetOptions struct {
	FetchOptions
	// Output is where to put the file or folder. A file goes inside it if it is an
	// existing folder. Empty means the ref's last name, or else its CID.
	Output string `json:"output,omitempty"`
	// Dir is the folder that a relative Output is in. Empty means the current one.
	Dir string `json:"dir,omitempty"`
	// Force overwrites files that differ. In a folder, it leaves the files that the ref lacks.
	Force bool `json:"force,omitempty"`
	// Replace makes a folder exactly what is fetched, and removes all else from it. That is
	// one step where the file system can swap folders; elsewhere a warning says how it was
	// done. It refuses a home folder, Dir, the repo and the like. For a file it is Force.
	Replace bool `json:"replace,omitempty"`
	// Umask, unless nil, stands in for the process's umask. It is for a node that writes
	// on another process's behalf.
	Umask *uint32 `json:"umask,omitempty"`
	// Keep also stores the content in the repo, and pins it.
	Keep bool `json:"keep,omitempty"`
	// Include holds globs. If there are any, only the files of a folder that match
	// one are fetched.
	Include []string `json:"include,omitempty"`
	// Exclude holds globs. The files of a folder that match one are not fetched, even if
	// they match Include.
	Exclude []string `json:"exclude,omitempty"`
	// Tensors holds globs. If there are any, only the tensors that match one are
	// fetched, from all files, into one safetensors file.
	Tensors []string `json:"tensors,omitempty"`
	// Base is the ref of an earlier version that the node holds. Peers that hold
	// it too send only the differences.
	Base string `json:"base,omitempty"`
}

// Got is what Get did.
type Got struct {
	Transfer
	// Path is where the output is.
	Path  string `json:"path"`
	Files int    `json:"files"`
	// Tensors is how many were selected.
	Tensors  int      `json:"tensors,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// LeftBehind lists, by slash path, the weights in the folder that are no part of the ref.
	LeftBehind []string `json:"left_behind,omitempty"`
}

// Get fetches a file or folder to disk. The output gets its name only when it is
// whole, verified and synced, and from then on the node serves it from there.
// After any failure, the same call goes on from where this one stopped.
//
// A file that is already right is kept, and not fetched. One that differs is an error that
// matches fs.ErrExist, unless Force or Replace is set. Calls with one output take turns.
func (n *Node) Get(ctx context.Context, ref string, o GetOptions) (Got, error) {
	options, err := n.downloadOptions(ctx, o)
	if err != nil {
		return Got{}, err
	}
	f, err := n.startFetch(ctx, ref, o.seeding("get"))
	if err != nil {
		return Got{}, err
	}
	r, err := n.downloader.Run(f, options)
	if err != nil {
		return Got{}, err
	}
	return Got{
		Transfer: transferOf(f, r.CID), Path: r.Path, Files: r.Files, Tensors: r.Tensors,
		Warnings: r.Warnings, LeftBehind: r.LeftBehind,
	}, nil
}

// checkOutput refuses an output that is no local path, and a umask that is none.
func checkOutput(path string, umask *uint32) error {
	if err := output.CheckLocal(path); err != nil {
		return failure.Invalid("%v", err)
	}
	if umask != nil && *umask > 0o777 {
		return failure.Invalid("the umask %#o has more than permission bits", *umask)
	}
	return nil
}

// downloadOptions checks o, and parses its globs and its base.
func (n *Node) downloadOptions(ctx context.Context, o GetOptions) (download.Options, error) {
	tensors, tensorsErr := plan.TensorGlobs(o.Tensors)
	include, includeErr := plan.FileGlobs(o.Include)
	exclude, excludeErr := plan.FileGlobs(o.Exclude)
	if err := cmp.Or(tensorsErr, includeErr, excludeErr, checkOutput(o.Output, o.Umask)); err != nil {
		return download.Options{}, err
	}
	if o.Keep && exclude != nil {
		return download.Options{}, failure.Invalid("a ref is kept whole, so none of its files can be excluded")
	}
	if o.Keep && (tensors != nil || include != nil) {
		return download.Options{}, failure.Invalid("--keep pins the whole of a ref, so it cannot go with --tensor or --include")
	}
	options := download.Options{
		Output: o.Output, Dir: o.Dir, Force: o.Force, Replace: o.Replace, Keep: o.Keep, Umask: o.Umask,
		Include: include.Except(exclude), Tensors: tensors, Deadline: o.Deadline,
	}
	if o.Base != "" {
		base, _, err := n.names.ResolveOrPin(ctx, o.Base)
		if err != nil {
			return download.Options{}, fmt.Errorf("--base: %w", err)
		}
		options.Base = &base
	}
	return options, nil
}
