package node

import (
	"context"
	"io"

	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/node/internal/read"
)

// BundleOptions adjusts OpenBundle.
type BundleOptions struct {
	FetchOptions
	// Tensors holds globs, as in GetOptions.
	Tensors []string `json:"tensors,omitempty"`
	// Split makes each tensor a part of its own, in the order in which a model runs.
	// A selection of Tensors always is.
	Split bool `json:"split,omitempty"`
}

// Manifest says what a Bundle holds.
type Manifest struct {
	CID string `json:"cid"`
	// Name is what Get would call its output.
	Name string `json:"name"`
	// Entries lists what Get would write, a folder before what it holds. The first
	// is the output itself, and has no name; the others have slash paths below it.
	Entries []Entry `json:"entries"`
	// Parts covers every byte of every file once. Size is the sum of their sizes.
	Parts []Part `json:"parts"`
	Size  int64  `json:"size"`
}

// Part is a run of one file's bytes.
type Part struct {
	// Entry is the file's index in Entries.
	Entry  int   `json:"entry"`
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	// Tensor, DType and Shape are set if the part is a tensor.
	Tensor string  `json:"tensor,omitempty"`
	DType  string  `json:"dtype,omitempty"`
	Shape  []int64 `json:"shape,omitempty"`
}

// Bundle is what Get would write, as a manifest and one stream: the bytes of its
// parts, one after another. It is safe for concurrent use.
type Bundle struct {
	Manifest
	stream *read.Bundle
	finish func() error
}

// OpenBundle lists ref, and fetches its content only as that is read. It stays
// usable until it is closed, ctx ends or a read fails.
//
// Deprecated: It is for the tswap program's doors, and keeps working. Use Open or Tensors.
func (n *Node) OpenBundle(ctx context.Context, ref string, o BundleOptions) (*Bundle, error) {
	globs, err := plan.TensorGlobs(o.Tensors)
	if err != nil {
		return nil, err
	}
	f, err := n.startRemoteFetch(ctx, ref, o.reading("read"))
	if err != nil {
		return nil, err
	}
	b, err := read.OpenBundle(f, globs, o.Split)
	if err != nil {
		return nil, f.Finish(err)
	}
	manifest := Manifest{
		CID: b.CID.String(), Name: b.Name, Size: b.Size,
		Entries: convert(b.Entries, entryOf),
		Parts:   convert(b.Parts, func(p read.Part) Part { return Part(p) }),
	}
	return &Bundle{Manifest: manifest, stream: b, finish: f.FinishWithSession()}, nil
}

// Range returns a reader of up to length bytes of the stream from offset. It fetches
// up to 24 MiB ahead, but never past those bytes.
func (b *Bundle) Range(offset, length int64) io.ReadCloser {
	return b.stream.Range(offset, length)
}

// Close stops the fetch behind the bundle.
func (b *Bundle) Close() error {
	_ = b.finish() // a read has returned any error
	return nil
}
