package plan

import (
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"

	"github.com/tensorswap/tswap/internal/content/shards"
	"github.com/tensorswap/tswap/model"
	"github.com/tensorswap/tswap/node/internal/failure"
)

// errDistributed is why a .distcp file has no layout. Even one that holds a single archive
// has no name for its tensor, which may be only a slice of the real one.
var errDistributed = errors.New("it is part of a distributed checkpoint, whose tensors cannot be listed or picked; fetch its whole folder")

// Survey is what the headers under a ref say.
type Survey struct {
	// Models has the files that have layouts.
	Models []*File
	// unread has the files that hold tensors, or should, but have no layout.
	unread []*File
	// gaps has a warning for each series of shards that is not whole.
	gaps []string
	// rootName is the name of a file that the ref itself names.
	rootName string
}

// Warnings says what the layouts of models leave out, and which files could not be read.
// The files of a distributed checkpoint get one line between them.
func (s *Survey) Warnings(models []*File) (warnings []string) {
	saidDistributed := false
	for _, file := range s.unread {
		distributed := errors.Is(file.unread, errDistributed)
		if !distributed || !saidDistributed {
			warnings = append(warnings, s.about(file, file.unread.Error()))
		}
		saidDistributed = saidDistributed || distributed
	}
	for _, file := range models {
		for _, warning := range file.Layout.Warnings {
			warnings = append(warnings, s.about(file, warning))
		}
	}
	return append(warnings, s.gaps...)
}

func (s *Survey) about(file *File, text string) string {
	return fmt.Sprintf("%q: %s", cmp.Or(file.Path, s.rootName), text)
}

// Pick returns the tensors that match globs, one of each name and in the order in which a
// model runs, with the warnings that bear on them. It fails if a file that could not be read
// may well hold more.
func (s *Survey) Pick(globs *Globs) (chosen []Tensor, warnings []string, err error) {
	chosen, err = choose(s.Models, globs)
	if err != nil && len(s.unread) > 0 {
		return nil, nil, fmt.Errorf("%w; %s", err, s.Warnings(nil)[0])
	}
	if err != nil {
		return nil, nil, err
	}
	chosen, err = distinct(chosen)
	if err != nil {
		return nil, nil, err
	}
	sources := filesOf(chosen)
	if !globs.areNamesOf(chosen) {
		for _, file := range s.unread {
			if mayHoldMore(file, sources) {
				return nil, nil, failure.NoMatch("the selection may lack tensors unless this file is left out: " + s.about(file, file.unread.Error()))
			}
		}
	}
	return chosen, s.Warnings(sources), nil
}

// mayHoldMore reports whether an unread file is sound, or else looks like another shard of
// sources. A damaged file of another kind or folder is most often a second copy of the model.
func mayHoldMore(file *File, sources []*File) bool {
	if _, damaged := errors.AsType[*model.MalformedError](file.unread); !damaged {
		return true
	}
	return slices.ContainsFunc(sources, func(source *File) bool {
		return path.Dir(source.Path) == path.Dir(file.Path) && path.Ext(source.Path) == path.Ext(file.Path)
	})
}

// areNamesOf reports whether each pattern is the very name of one of tensors, and so has
// found all that it can.
func (g *Globs) areNamesOf(tensors []Tensor) bool {
	names := make(map[string]bool, len(tensors))
	for _, t := range tensors {
		names[t.Name] = true
	}
	return g != nil && !slices.ContainsFunc(g.Patterns(), func(pattern string) bool { return !names[pattern] })
}

// filesOf returns the files that tensors lie in, by path.
func filesOf(tensors []Tensor) (files []*File) {
	seen := make(map[*File]bool)
	for _, t := range tensors {
		if !seen[t.File] {
			seen[t.File] = true
			files = append(files, t.File)
		}
	}
	SortByPath(files)
	return files
}

func gapsIn(files []*File) []string {
	paths := make([]string, len(files))
	for i, file := range files {
		paths[i] = file.Path
	}
	return shards.Gaps(paths)
}
