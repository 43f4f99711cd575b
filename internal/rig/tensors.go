package rig

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
)

// A Tensor is one entry of a safetensors file.
type Tensor struct {
	DType        string
	Shape        []int64
	Offset, Size int64 // in the file
}

// ReadTensors lists a safetensors file. It shares no code with tswap, whose
// output it is there to check.
func ReadTensors(path string) (map[string]Tensor, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	var length int64
	var header map[string]json.RawMessage
	err = binary.Read(f, binary.LittleEndian, &length)
	if err == nil {
		err = json.NewDecoder(io.LimitReader(f, length)).Decode(&header)
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not a safetensors file: %w", path, err)
	}
	delete(header, "__metadata__")
	tensors := map[string]Tensor{}
	for name, text := range header {
		var entry struct {
			DType string   `json:"dtype"`
			Shape []int64  `json:"shape"`
			Span  [2]int64 `json:"data_offsets"`
		}
		if err := json.Unmarshal(text, &entry); err != nil {
			return nil, fmt.Errorf("%s: tensor %q: %w", path, name, err)
		}
		tensors[name] = Tensor{entry.DType, entry.Shape, 8 + length + entry.Span[0], entry.Span[1] - entry.Span[0]}
	}
	return tensors, nil
}

// Read returns the tensor's bytes from the file at path.
func (t Tensor) Read(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.NewSectionReader(f, t.Offset, t.Size))
	if err == nil && int64(len(data)) != t.Size {
		err = fmt.Errorf("%s ends inside the %d bytes at %d", path, t.Size, t.Offset)
	}
	return data, err
}

// CheckTensors returns an error unless the safetensors file part holds just
// those tensors of the file whole whose names start with prefix.
func CheckTensors(part, whole, prefix string) error {
	got, err := ReadTensors(part)
	if err != nil {
		return err
	}
	want, err := ReadTensors(whole)
	if err != nil {
		return err
	}
	maps.DeleteFunc(want, func(name string, _ Tensor) bool { return !strings.HasPrefix(name, prefix) })
	if len(got) != len(want) || len(want) == 0 {
		return fmt.Errorf("%s has %d tensors, and the original has %d named %s*", part, len(got), len(want), prefix)
	}
	for name, original := range want {
		copied, err := got[name].Read(part)
		if err != nil {
			return err
		}
		data, err := original.Read(whole)
		if err != nil {
			return err
		}
		if got[name].DType != original.DType || !slices.Equal(got[name].Shape, original.Shape) || !bytes.Equal(copied, data) {
			return fmt.Errorf("%s: tensor %s differs from the original", part, name)
		}
	}
	return nil
}
