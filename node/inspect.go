package node

import (
	"context"

	"github.com/tensorswap/tswap/node/internal/read"
)

// TensorInfo says what a tensor is and where it lies.
type TensorInfo struct {
	// File is the file's path below the ref. If the ref is itself a file, it is
	// the ref's last name, or empty if the ref is a bare CID.
	File  string  `json:"file"`
	Name  string  `json:"name"`
	DType string  `json:"dtype"`
	Shape []int64 `json:"shape"`
	// Offset and Size are in bytes, from the start of the file.
	Offset int64 `json:"offset"`
	Size   int64 `json:"size"`
	// Encoding is as in model.Tensor: empty for plain elements.
	Encoding string `json:"encoding,omitempty"`
}

// ModelFile is a file that holds tensors.
type ModelFile struct {
	File   string `json:"file"`
	Format string `json:"format"`
	Size   int64  `json:"size"`
}

// Inspection is what Inspect found.
type Inspection struct {
	Files []ModelFile `json:"files"`
	// Tensors is in order of file and offset.
	Tensors []TensorInfo `json:"tensors"`
	// Metadata has the __metadata__ of each safetensors file that has any, by its File.
	Metadata map[string]map[string]string `json:"metadata,omitempty"`
	// Warnings names each file whose tensors are not all listed, and says why.
	Warnings []string `json:"warnings,omitempty"`
	// WireBytes is what reading the headers fetched.
	WireBytes int64 `json:"wire_bytes"`
}

// Inspect lists the tensors of a model file, or of all those in a folder. It
// fetches little more than their headers.
func (n *Node) Inspect(ctx context.Context, ref string, o FetchOptions) (Inspection, error) {
	f, err := n.startFetch(ctx, ref, o.reading("inspect"))
	if err != nil {
		return Inspection{}, err
	}
	found, err := read.Inspect(f)
	if err := f.Finish(err); err != nil {
		return Inspection{}, err
	}
	return Inspection{
		Files:     convert(found.Files, func(m read.ModelFile) ModelFile { return ModelFile(m) }),
		Tensors:   convert(found.Tensors, func(t read.TensorInfo) TensorInfo { return TensorInfo(t) }),
		Metadata:  found.Metadata,
		Warnings:  found.Warnings,
		WireBytes: f.Info().WireBytes,
	}, nil
}
