package plan

import (
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/session"
)

// Base is an earlier version of a model that the node holds, against which peers can send
// deltas. A nil *Base holds nothing.
type Base struct {
	files map[string]*session.File
	// tensors holds each name's tensors. One name can be in several files, and a tensor can
	// move to another shard between versions.
	tensors map[string][]Tensor
}

// LoadBase reads the headers under the ref of held, which must outlive the Base.
func LoadBase(held *fetch.Fetch) (*Base, error) {
	root, err := held.Root()
	if err != nil {
		return nil, err
	}
	files, err := candidates(held, root, func(string) bool { return true })
	if err != nil {
		return nil, err
	}
	if err := ReadLayouts(files); err != nil {
		return nil, err
	}
	b := &Base{files: make(map[string]*session.File), tensors: make(map[string][]Tensor)}
	for _, file := range files {
		b.files[file.Path] = file.File
		if file.Layout == nil {
			continue
		}
		for _, t := range file.Layout.Tensors {
			b.tensors[t.Name] = append(b.tensors[t.Name], Tensor{t, file})
		}
	}
	return b, nil
}

// file returns the earlier version of the file at path, or nil.
func (b *Base) file(path string) *session.File {
	if b == nil {
		return nil
	}
	return b.files[path]
}

// tensor returns the earlier version of t: from the same file if that has one.
func (b *Base) tensor(t Tensor) (earlier Tensor, found bool) {
	if b == nil {
		return Tensor{}, false
	}
	for _, candidate := range b.tensors[t.Name] {
		if candidate.DType == t.DType && (!found || candidate.File.Path == t.File.Path) {
			earlier, found = candidate, true
		}
	}
	return earlier, found
}
