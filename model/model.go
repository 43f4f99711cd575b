// Package model finds the tensors in model files, and turns files and folders
// into UnixFS DAGs that are cut at those tensors.
//
// The same bytes under the same Profile give the same CID in every version.
// docs/reference/tensor-v1.md specifies the layout.
package model

import (
	"errors"
	"fmt"
	"io"

	"github.com/tensorswap/tswap/model/internal/format"
)

// Profile names a way to turn bytes into a DAG.
type Profile string

// The profiles.
const (
	// TensorV1 gives each tensor of a model a subtree of its own, and treats
	// everything else as UnixFSV1 does.
	TensorV1 Profile = "tensor-v1"
	// UnixFSV1 is kubo's profile of that name: CIDv1 and raw leaves of 1 MiB.
	UnixFSV1 Profile = "unixfs-v1-2025"
	// UnixFSV0 is kubo's default: CIDv0 and dag-pb leaves of 256 KiB.
	UnixFSV0 Profile = "unixfs-v0-2015"
)

// ParseProfile returns the profile with the given name. The empty name means
// TensorV1.
func ParseProfile(name string) (Profile, error) {
	switch p := Profile(name); p {
	case "":
		return TensorV1, nil
	case TensorV1, UnixFSV1, UnixFSV0:
		return p, nil
	}
	return "", fmt.Errorf("unknown profile %q; use %s, %s or %s", name, TensorV1, UnixFSV1, UnixFSV0)
}

// Tensor says where a tensor lies in its file. Name and DType are the file's own
// text, and may hold any character.
type Tensor struct {
	Name string
	// DType is spelled as in safetensors (F32, BF16) where that has the type, and
	// otherwise as in the file's format (Q4_K).
	DType string
	// Shape lists the slowest dimension first. It is never nil.
	Shape []int64
	// Offset and Size are in bytes, from the start of the file.
	Offset, Size int64
	// Encoding is empty when those bytes are the elements themselves,
	// little-endian and in row-major order. Otherwise it names what stands in the
	// way: "deflated", "big-endian", "column-major", "strided", "pickled",
	// "protobuf" or "external" (the data is in another file, and Size is 0).
	Encoding string
}

// Layout is what a model file holds.
type Layout struct {
	// Format is "safetensors", "gguf", "pytorch", "npy", "npz" or "onnx".
	Format string
	// Tensors is in order of offset. Tensors overlap only in PyTorch files, where
	// several can view one storage.
	Tensors []Tensor
	// Metadata is a safetensors file's __metadata__. A value that is not a string, which
	// the format forbids, is given as its JSON.
	Metadata map[string]string
	// Warnings has a printable line for each thing that the file holds and the layout
	// leaves out, such as the constants of an ONNX graph.
	Warnings []string
}

// ErrNotModel is Parse's answer for a file in none of the formats.
var ErrNotModel = errors.New("not a model file")

// ErrConcatenated is Parse's answer for several archives in one file, as in a shard of a
// PyTorch distributed checkpoint. Such a file is sound, but its tensors cannot be listed
// from it alone. The error also matches ErrNotModel.
var ErrConcatenated error = concatenatedError{}

type concatenatedError struct{}

func (concatenatedError) Error() string {
	return "it holds several archives end to end, as a distributed checkpoint's files do, and their tensors cannot be listed or picked"
}

func (concatenatedError) Unwrap() error { return ErrNotModel }

// MalformedError is Parse's answer for a model that is truncated, inconsistent
// or past a limit, and for a Git LFS pointer.
type MalformedError struct {
	Format string // as in Layout; empty for a Git LFS pointer
	Cause  string // safe to print: text from the file is quoted and kept short
}

func (e *MalformedError) Error() string {
	if e.Format == "" {
		return e.Cause
	}
	return fmt.Sprintf("malformed %s file: %s", e.Format, e.Cause)
}

// Parse recognises a model by its content and lists its tensors. The error is
// ErrNotModel, ErrConcatenated, a *MalformedError, or wraps an error of r.
//
// Parse reads headers, and stays out of tensor data wherever the format allows.
// It may call r.ReadAt from several goroutines at once.
func Parse(r io.ReaderAt, size int64) (*Layout, error) {
	found, err := parse(r, size)
	if err != nil {
		return nil, err
	}
	if found.Concatenated {
		return nil, ErrConcatenated
	}
	return &Layout{Format: found.Format, Tensors: tensorsOf(found), Metadata: found.Metadata, Warnings: found.Warnings}, nil
}

func tensorsOf(found *format.Layout) []Tensor {
	tensors := make([]Tensor, len(found.Tensors))
	for i, t := range found.Tensors {
		tensors[i] = Tensor(t)
	}
	return tensors
}

func parse(r io.ReaderAt, size int64) (*format.Layout, error) {
	found, err := format.Parse(r, size)
	if errors.Is(err, format.ErrUnknown) {
		return nil, ErrNotModel
	}
	if bad, ok := errors.AsType[*format.Malformed](err); ok {
		return nil, &MalformedError{Format: bad.Format, Cause: bad.Cause}
	}
	return found, err
}
