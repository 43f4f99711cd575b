package plan

import (
	"fmt"
	"maps"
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

// choose returns the tensors of models that match globs, in the order in which a model runs.
func choose(models []*File, globs *Globs) ([]Tensor, error) {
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

// distinct leaves one tensor of each name. A folder often holds a model in several
// formats, and then the safetensors copy is meant. Any other repeat is an error.
func distinct(tensors []Tensor) ([]Tensor, error) {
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
	survey, err := Models(f, root, include)
	if err != nil {
		return Selection{}, err
	}
	chosen, warnings, err := survey.Pick(globs)
	if err != nil {
		return Selection{}, err
	}
	metadata, disputed := mergeMetadata(filesOf(chosen))
	if len(disputed) > 0 {
		warnings = append(warnings, fmt.Sprintf("the files disagree on the metadata %.100q, which is left out", disputed[:min(len(disputed), suggestions)]))
	}
	s := Selection{Tensors: chosen, Warnings: warnings}
	plain := make([]model.Tensor, len(chosen))
	for i, t := range chosen {
		plain[i] = t.Tensor
		s.Size += t.Size
	}
	s.Header, s.Offsets, err = pick.HeaderWith(plain, metadata)
	s.Size += int64(len(s.Header))
	return s, err
}

// mergeMetadata returns the metadata of files, less the keys to which they give different values.
func mergeMetadata(files []*File) (merged map[string]string, disputed []string) {
	merged = make(map[string]string)
	differs := make(map[string]bool)
	for _, file := range files {
		for key, value := range file.Layout.Metadata {
			if earlier, ok := merged[key]; ok && earlier != value {
				differs[key] = true
			}
			merged[key] = value
		}
	}
	maps.DeleteFunc(merged, func(key, _ string) bool { return differs[key] })
	return merged, slices.Sorted(maps.Keys(differs))
}

// SelectionName is what a selection from ref is called, unless its user names it.
func SelectionName(ref address.Ref) string {
	name := ref.Name()
	return strings.TrimSuffix(name, path.Ext(name)) + "-tensors.safetensors"
}
