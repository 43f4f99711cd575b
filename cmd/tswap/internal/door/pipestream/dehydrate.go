package pipestream

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/tensorswap/tswap/internal/content/unixfs"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/stream/pipestream"
)

const (
	// inFlight bounds the bytes that have been read, and that the node has yet to store.
	inFlight = 32 << 20
	// maxLabel is the most bytes of a tensor's name that its entity carries.
	maxLabel = 1024
)

// dehydrator is the PARSE stage of a push. It splits a folder into files, a file into
// spans (a tensor, or what lies between two), and a span into chunks. A level that
// would have only one part is left out, as it is in the DAG.
//
// Each method returns a part. By the time that the part is done, *link holds the
// UnixFS link that the node should have made of it.
type dehydrator struct {
	profile  model.Profile
	params   unixfs.Params
	room     *semaphore.Weighted
	progress func(done int64)
	done     atomic.Int64

	// These need no lock: they are set as a file is opened, and that is one at a time.
	tensors  int
	warnings []string
}

func newDehydrator(profile model.Profile, progress func(done int64)) *dehydrator {
	return &dehydrator{profile: profile, params: paramsOf(profile), room: semaphore.NewWeighted(inFlight), progress: progress}
}

func discard(cid.Cid, []byte) error { return nil }

// root returns the part for the whole push: one file, or a folder of sources.
func (d *dehydrator) root(ctx context.Context, sources []model.Source, size int64) (_ pipestream.Part, link *unixfs.Link, err error) {
	link = new(unixfs.Link)
	if sources[0].Path == "" {
		part, err := d.source(ctx, sources[0], link)
		return part, link, err
	}
	links := make([]unixfs.Link, len(sources))
	return pipestream.Part{
		Header: pipestream.Header{ContentType: typeFolder, Children: len(sources), Size: size, Metadata: map[string]string{}},
		Parse: func(ctx context.Context, children *pipestream.Scope) error {
			for i, s := range sources {
				part, err := d.source(ctx, s, &links[i])
				if err != nil {
					return err
				}
				part.Metadata[keyPath] = escapePath(s.Path)
				if err := children.Send(part); err != nil {
					return err
				}
			}
			return nil
		},
		Done: func(o pipestream.Outcome) {
			if o.Status != pipestream.Complete {
				return
			}
			// Build the folder as the node has. Errors need no handling here: after one the
			// CIDs differ, and that fails the push.
			t := newTree()
			for i, s := range sources {
				_ = t.add(escapePath(s.Path), links[i])
			}
			*link, _ = t.build(d.params, discard)
		},
	}, link, nil
}

// source returns the part for one file or empty folder. Its Metadata is never nil.
func (d *dehydrator) source(ctx context.Context, s model.Source, link *unixfs.Link) (part pipestream.Part, err error) {
	if s.Info.IsDir() {
		*link, err = newTree().build(d.params, discard)
		part.ContentType = typeFolder
		part.Metadata = map[string]string{}
		return part, err
	}
	f, err := s.Open(d.profile)
	if err != nil {
		return part, err
	}
	d.tensors += len(f.Tensors)
	if f.Warning != "" {
		d.warnings = append(d.warnings, f.Warning)
	}
	if size := s.Info.Size(); len(f.Cuts) == 0 {
		part, err = d.span(ctx, f, 0, size, link)
	} else {
		edges := slices.Concat([]int64{0}, f.Cuts, []int64{size})
		part = d.joined(len(edges)-1, size, link, func(ctx context.Context, i int, link *unixfs.Link) (pipestream.Part, int64, error) {
			span, err := d.span(ctx, f, edges[i], edges[i+1]-edges[i], link)
			span.Metadata = tensorAt(f.Tensors, edges[i])
			return span, edges[i], err
		})
	}
	if err != nil {
		_ = f.Close()
		return part, err
	}
	done := part.Done
	part.Metadata = map[string]string{}
	part.Done = func(o pipestream.Outcome) {
		done(o)
		_ = f.Close()
	}
	return part, nil
}

// tensorAt describes the tensor that starts at offset, if one does.
func tensorAt(tensors []model.Tensor, offset int64) map[string]string {
	i, _ := slices.BinarySearchFunc(tensors, offset, func(t model.Tensor, offset int64) int { return cmp.Compare(t.Offset, offset) })
	for ; i < len(tensors) && tensors[i].Offset == offset; i++ {
		if t := tensors[i]; t.Size > 0 {
			return map[string]string{keyTensor: label(t.Name, maxLabel), keyDType: label(t.DType, maxLabel)}
		}
	}
	return nil
}

// span returns the part for a range of a file, in chunks if it is larger than one.
func (d *dehydrator) span(ctx context.Context, f *model.SourceFile, offset, size int64, link *unixfs.Link) (pipestream.Part, error) {
	step := d.params.ChunkSize
	if size <= step {
		return d.chunk(ctx, f, offset, size, link)
	}
	return d.joined(int((size+step-1)/step), size, link, func(ctx context.Context, i int, link *unixfs.Link) (pipestream.Part, int64, error) {
		at := int64(i) * step
		chunk, err := d.chunk(ctx, f, offset+at, min(step, size-at), link)
		return chunk, at, err
	}), nil
}

// joined returns a part that is made of n pieces, end to end. piece returns the ith
// and its offset.
func (d *dehydrator) joined(n int, size int64, link *unixfs.Link, piece func(context.Context, int, *unixfs.Link) (pipestream.Part, int64, error)) pipestream.Part {
	links := make([]unixfs.Link, n)
	return pipestream.Part{
		Header: pipestream.Header{Children: n, Size: size},
		Parse: func(ctx context.Context, children *pipestream.Scope) error {
			for i := range n {
				part, offset, err := piece(ctx, i, &links[i])
				if err != nil {
					return err
				}
				part.Chunk = &pipestream.ChunkInfo{Total: uint32(n), Index: uint32(i), Offset: offset}
				if err := children.Send(part); err != nil {
					return err
				}
			}
			return nil
		},
		Done: func(o pipestream.Outcome) {
			if o.Status == pipestream.Complete {
				*link, _ = concatenate(d.params, links, discard) // it fails only if its put does
			}
		},
	}
}

// chunk reads and hashes one chunk. It first waits until inFlight has room for it.
func (d *dehydrator) chunk(ctx context.Context, f *model.SourceFile, offset, size int64, link *unixfs.Link) (part pipestream.Part, err error) {
	weight := size
	if size > pooledAbove {
		weight = maxRaw // it takes a whole buffer from the pool
	}
	if err := d.room.Acquire(ctx, weight); err != nil {
		return part, err
	}
	buf, free := borrow(int(size))
	release := func() {
		free()
		d.room.Release(weight)
	}
	if _, err := f.ReadAt(buf, offset); err != nil {
		release()
		return part, err
	}
	leaf := d.params.Leaves(new([]byte), buf)[0]
	*link = leaf.Link
	part.Data = leaf.Block
	part.Checksum = checksumOf(link.CID)
	if d.profile == model.UnixFSV0 {
		part.ContentType = typeLeaf
	}
	part.Done = func(o pipestream.Outcome) {
		release()
		if o.Status == pipestream.Complete {
			d.progress(d.done.Add(size))
		}
	}
	return part, nil
}
