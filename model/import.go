package model

import (
	"context"
	"runtime"
	"sync"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/errgroup"

	"github.com/tensorswap/tswap/internal/content/unixfs"
)

// Block is one block of an imported DAG.
type Block struct {
	CID  cid.Cid
	Data []byte
	// When Path is not empty, Data[Skip:Skip+Length] is the Length bytes at Offset
	// of that file, so the block can be held in place. Path is absolute and free
	// of symlinks.
	Path         string
	Offset       int64
	Skip, Length int
}

// ImportOptions adjusts Import.
type ImportOptions struct {
	// Profile is TensorV1 when empty.
	Profile Profile
	// Hidden includes the entries of a folder whose names start with a dot. Under
	// TensorV1, a .metadata file beside .distcp files is always included.
	Hidden bool
	// Progress, if not nil, is told how many of the files' bytes are hashed. Calls
	// do not overlap, and done never falls.
	Progress func(done, total int64)
}

// Imported is the result of Import.
type Imported struct {
	CID            cid.Cid
	Bytes          int64 // of all files
	Files, Tensors int
	// Hidden lists the hidden files and folders that were left out, as slash
	// paths below the root.
	Hidden []string
	// Warnings has a printable line for each malformed model, each special file
	// that was left out, each symlink to a folder elsewhere, and each checkpoint
	// that lacks a shard or its index.
	Warnings []string
}

// Import turns the file or folder at path into a DAG, and hands every block to
// put: children before their parent, and a block that repeats each time. put is
// called concurrently, never after Import returns, and must not keep Data.
//
// Symlinks are followed; one that dangles or loops is an error. Devices, pipes
// and sockets in a folder are left out with a warning. A file that changes
// before Import has finished with it is an error.
func Import(ctx context.Context, path string, put func(Block) error, o ImportOptions) (Imported, error) {
	profile, err := ParseProfile(string(o.Profile))
	if err != nil {
		return Imported{}, err
	}
	found, err := scan(ctx, path, o)
	if err != nil {
		return Imported{}, err
	}
	im := newImporter(profile, put, o.Progress, found.bytes)
	im.advance(0)
	if err := im.hashFiles(ctx, found.files); err != nil {
		return Imported{}, err
	}
	root, err := im.link(ctx, found.root)
	if err != nil {
		return Imported{}, err
	}
	result := Imported{CID: root.CID, Bytes: found.bytes, Files: len(found.files), Hidden: found.hidden, Warnings: found.warnings}
	for _, f := range found.files {
		result.Tensors += f.tensors
		if f.warning != "" {
			result.Warnings = append(result.Warnings, f.warning)
		}
	}
	return result, nil
}

// importer is the state that the files of one Import share.
type importer struct {
	profile Profile
	params  unixfs.Params
	put     func(Block) error
	// buffers bounds both memory and the hashing in progress, over all files.
	buffers chan *buffer

	mu          sync.Mutex
	progress    func(done, total int64)
	done, total int64
}

func newImporter(profile Profile, put func(Block) error, progress func(done, total int64), total int64) *importer {
	// The two extra keep every core hashing while others wait for the disk.
	workers := runtime.GOMAXPROCS(0) + 2
	im := &importer{
		profile: profile, params: unixfs.V1, put: put,
		buffers: make(chan *buffer, workers), progress: progress, total: total,
	}
	if profile == UnixFSV0 {
		im.params = unixfs.V0
	}
	for range workers {
		im.buffers <- new(buffer)
	}
	return im
}

// hashFiles hashes several files at a time, and stops at the first error.
func (im *importer) hashFiles(ctx context.Context, files []*entry) error {
	g, running := errgroup.WithContext(ctx)
	g.SetLimit(cap(im.buffers))
	for _, f := range files {
		if running.Err() != nil {
			break
		}
		g.Go(func() error { return im.hashFile(running, f) })
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// link returns e's link, building folders over files that are already hashed.
func (im *importer) link(ctx context.Context, e *entry) (unixfs.Link, error) {
	if !e.info.IsDir() {
		return e.link, nil
	}
	if err := ctx.Err(); err != nil {
		return unixfs.Link{}, err
	}
	entries := make([]unixfs.Entry, len(e.children))
	for i, child := range e.children {
		l, err := im.link(ctx, child)
		if err != nil {
			return l, err
		}
		entries[i] = unixfs.Entry{Name: child.name, Link: l}
	}
	return im.params.Folder(entries, im.putNode)
}

func (im *importer) putNode(c cid.Cid, data []byte) error {
	return im.put(Block{CID: c, Data: data})
}

func (im *importer) advance(n int64) {
	if im.progress == nil {
		return
	}
	im.mu.Lock()
	defer im.mu.Unlock()
	im.done += n
	im.progress(im.done, im.total)
}
