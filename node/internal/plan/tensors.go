package plan

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/failure"
	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/plan/pick"
	"github.com/tensorswap/tswap/session"
)

// Tensor is a tensor in its file.
type Tensor struct {
	model.Tensor
	File *File
}

// Choose returns the tensors of models that match globs, in the order in which a model runs.
func Choose(models []*File, globs *Globs) ([]Tensor, error) {
	var (
		chosen          []Tensor
		names, unchosen []string
	)
	for _, file := range models {
		for _, t := range file.Layout.Tensors {
			if globs.Match(t.Name) {
				chosen = append(chosen, Tensor{t, file})
				names = append(names, t.Name)
			} else {
				unchosen = append(unchosen, t.Name)
			}
		}
	}
	if err := globs.CheckAllMatched(unchosen); err != nil {
		return nil, err
	}
	ordered := make([]Tensor, len(chosen))
	for place, i := range pick.RunOrder(names) {
		ordered[place] = chosen[i]
	}
	return ordered, nil
}

// Distinct leaves one tensor of each name. A folder often holds a model in several
// formats, and then the safetensors copy is meant. Any other repeat is an error.
func Distinct(tensors []Tensor) ([]Tensor, error) {
	type nameInFolder struct{ folder, name string }
	key := func(t Tensor) nameInFolder { return nameInFolder{path.Dir(t.File.Path), t.Name} }
	isSafetensors := func(t Tensor) bool { return t.File.Layout.Format == "safetensors" }

	inSafetensors := make(map[nameInFolder]bool)
	for _, t := range tensors {
		if isSafetensors(t) {
			inSafetensors[key(t)] = true
		}
	}
	tensors = slices.DeleteFunc(tensors, func(t Tensor) bool { return !isSafetensors(t) && inSafetensors[key(t)] })
	seen := make(map[string]*File)
	for _, t := range tensors {
		if other := seen[t.Name]; other != nil {
			return nil, failure.NoMatch(fmt.Sprintf("both %q and %q have a tensor %q; pick the files with --include", other.Path, t.File.Path, t.Name))
		}
		seen[t.Name] = t.File
	}
	return tensors, nil
}

// Selection is some tensors, laid out as a safetensors file of their own.
type Selection struct {
	Tensors []Tensor
	Header  []byte
	// Offsets has each tensor's offset in that file, and Size is the file's.
	Offsets  []int64
	Size     int64
	Warnings []string
}

// Select lays out the tensors that match globs, of the files under root that include accepts.
func Select(f *fetch.Fetch, root session.Entry, globs, include *Globs) (Selection, error) {
	models, warnings, err := Models(f, root, include)
	if err != nil {
		return Selection{}, err
	}
	chosen, err := Choose(models, globs)
	if err != nil {
		return Selection{}, err
	}
	chosen, err = Distinct(chosen)
	if err != nil {
		return Selection{}, err
	}
	s := Selection{Tensors: chosen, Warnings: warnings}
	plain := make([]model.Tensor, len(chosen))
	for i, t := range chosen {
		plain[i] = t.Tensor
		s.Size += t.Size
	}
	s.Header, s.Offsets, err = pick.Header(plain)
	s.Size += int64(len(s.Header))
	return s, err
}

// SelectionName is what a selection from ref is called, unless its user names it.
func SelectionName(ref address.Ref) string {
	name := ref.Name()
	return strings.TrimSuffix(name, path.Ext(name)) + "-tensors.safetensors"
}
