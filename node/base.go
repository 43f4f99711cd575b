package node

import (
	"github.com/tensorswap/tswap/session"
)

// base is an earlier version of a model that the node holds, for deltas. A nil
// *base has nothing.
type base struct {
	files map[string]*session.File
	// tensors holds each name's tensors. One name can be in several files, and a
	// tensor can move to another shard between versions.
	tensors map[string][]tensor
}

// loadBase reads the headers under an offline fetch's ref.
func loadBase(old *fetch) (*base, error) {
	root, err := old.resolve()
	if err != nil {
		return nil, err
	}
	files, err := old.files(root, func(string) bool { return true })
	if err != nil {
		return nil, err
	}
	if err := readLayouts(files, false); err != nil {
		return nil, err
	}
	b := &base{files: make(map[string]*session.File), tensors: make(map[string][]tensor)}
	for _, file := range files {
		if b.files[file.path] = file.File; file.layout != nil {
			for _, t := range file.layout.Tensors {
				b.tensors[t.Name] = append(b.tensors[t.Name], tensor{t, file})
			}
		}
	}
	return b, nil
}

// file returns the earlier version of the file at path, or nil.
func (b *base) file(path string) *session.File {
	if b == nil {
		return nil
	}
	return b.files[path]
}

// tensor returns the earlier version of t: from the same file if that has one.
func (b *base) tensor(t tensor) (earlier tensor, ok bool) {
	if b == nil {
		return tensor{}, false
	}
	for _, candidate := range b.tensors[t.Name] {
		if candidate.DType == t.DType && (!ok || candidate.file.path == t.file.path) {
			earlier, ok = candidate, true
		}
	}
	return earlier, ok
}
