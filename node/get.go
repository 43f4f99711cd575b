package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/internal/system/output"
	"github.com/tensorswap/tswap/session"
)

// GetOptions adjusts Get.
type GetOptions struct {
	FetchOptions
	// Output is where to put the file or folder. A file goes inside it if it is an
	// existing folder. Empty means the ref's last name, or else its CID.
	Output string `json:"output,omitempty"`
	// Dir is the folder that a relative Output is in. Empty means the current one.
	Dir string `json:"dir,omitempty"`
	// Force overwrites. In a folder, it leaves the files that the ref lacks.
	Force bool `json:"force,omitempty"`
	// Keep also stores the content in the repo, and pins it.
	Keep bool `json:"keep,omitempty"`
	// Include holds globs. If there are any, only the files of a folder that match
	// one are fetched.
	Include []string `json:"include,omitempty"`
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
}

// download is one call of Get.
type download struct {
	*fetch
	n       *Node
	o       GetOptions
	include *globs
	base    *base
	root    session.Entry
	out     *output.Output
	// unstage is called once the output has its name, or never will.
	unstage func()

	mu  sync.Mutex
	got Got
}

// Get fetches a file or folder to disk. The output gets its name only when it is
// whole, verified and synced, and from then on the node serves it from there.
// After any failure, the same call goes on from where this one stopped.
func (n *Node) Get(ctx context.Context, ref string, o GetOptions) (Got, error) {
	d := &download{n: n, o: o}
	tensors, err := compileGlobs(o.Tensors, tensorGlobs)
	if err != nil {
		return Got{}, err
	}
	if d.include, err = compileGlobs(o.Include, fileGlobs); err != nil {
		return Got{}, err
	}
	if o.Keep && len(o.Tensors)+len(o.Include) > 0 {
		return Got{}, invalid("--keep pins the whole of a ref, so it cannot go with --tensor or --include")
	}
	var baseRef address.Ref
	if o.Base != "" {
		if baseRef, _, err = n.refOrName(ctx, o.Base); err != nil {
			return Got{}, fmt.Errorf("--base: %w", err)
		}
	}
	if d.fetch, err = n.begin(ctx, "get", ref, o.FetchOptions, keepsBlocks); err != nil {
		return Got{}, err
	}
	if o.Base != "" {
		old := n.offline(d.Context(), baseRef, d.job)
		defer old.End(nil)
		if d.base, err = loadBase(old); err != nil {
			d.warn("fetching without --base: %v", err)
		}
	}

	if d.root, err = d.resolve(); err == nil && tensors != nil {
		err = d.writeTensors(tensors)
	} else if err == nil {
		err = d.writeTree()
	}
	if err := d.finish(err); err != nil {
		return Got{}, err
	}
	if tensors == nil && d.include == nil {
		n.announce(d.root.CID)
	}
	d.got.Transfer = d.transfer(d.root.CID)
	if late := time.Since(d.started) - o.Deadline; o.Deadline > 0 && late > 0 {
		d.warn("missed the deadline by %v", late.Round(time.Millisecond))
	}
	slices.Sort(d.got.Warnings)
	return d.got, nil
}

// finish commits the output if all went well, and ends the fetch.
func (d *download) finish(err error) error {
	if d.out == nil {
		return d.end(err)
	}
	defer d.unstage()
	if err == nil {
		err = d.commit()
	}
	// The session ends first, so that nothing is still writing.
	d.End(err)
	if _, hopeless := errors.AsType[noMatchError](err); hopeless || errors.Is(err, session.ErrMalformed) {
		d.out.Discard()
	} else if err != nil {
		d.out.Close()
	}
	return d.end(err)
}

func (d *download) commit() error {
	// The store comes first: should it fail, the same command can run again.
	var err error
	if d.o.Keep && d.SkippedBlocks() {
		err = d.Blocks(d.root.CID, d.job.Write)
	}
	if d.o.Keep && err == nil {
		err = d.n.pin(blockstore.Pin{CID: d.root.CID})
	} else if err == nil {
		err = d.n.store.Sync()
	}
	if err != nil {
		return err
	}
	return d.out.Commit()
}

// openOutput starts the output, whose name is name unless the caller chose one.
func (d *download) openOutput(name string, isDir bool) error {
	final, err := output.Destination(d.o.Dir, d.o.Output, name, isDir)
	if err != nil {
		return err
	}
	content := strings.Join(slices.Concat([]string{d.root.CID.String()}, d.o.Include, []string{""}, d.o.Tensors), "\x00")
	if d.out, err = output.Open(d.Context(), final, content, isDir, d.o.Force); err != nil {
		return err
	}
	d.got.Path, d.unstage = final, d.n.store.Stage(final, d.out.Temp())
	return nil
}

// place writes a piece of a file at offset, and records that its block is there.
func (d *download) place(path string, p session.Piece, offset int64) error {
	if !p.InPlace {
		if err := d.out.WriteAt(path, p.Data, offset); err != nil {
			return err
		}
	}
	return d.placed(path, p, offset)
}

func (d *download) placed(path string, p session.Piece, offset int64) error {
	d.Advance(int64(len(p.Data)))
	if p.Block == nil {
		return nil
	}
	if d.o.Keep {
		if err := d.job.Write(p.CID, p.Block); err != nil {
			return err
		}
	}
	return d.job.Refer(p.CID, p.Block, blockstore.Ref{Path: d.out.Final(path), Offset: offset, Skip: p.Skip, Length: len(p.Data)})
}

func (d *download) warn(format string, args ...any) {
	const most = 100
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.got.Warnings) < most {
		d.got.Warnings = append(d.got.Warnings, fmt.Sprintf(format, args...))
	}
}
