package blockstore

import (
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
)

type stage struct{ final, temp string }

type stages struct {
	mu   sync.RWMutex
	list []*stage // replaced, never changed, so that readers may keep it
}

// Stage says that the file or folder final is being written under the name temp.
// Until release is called, a reference to final or to a path beneath it is looked
// for under temp first and then under final. So a writer refers to the final
// names from the start, renames, and only then releases, and no read misses in
// between. Both paths are absolute. The store forgets stages when it closes.
//
// Deprecated: It is for a node's own use, and keeps working. Use node.Node.Get.
func (s *Store) Stage(final, temp string) (release func()) {
	st := &stage{filepath.Clean(final), filepath.Clean(temp)}
	s.stages.mu.Lock()
	defer s.stages.mu.Unlock()
	s.stages.list = append([]*stage{st}, s.stages.list...)
	return func() {
		s.stages.mu.Lock()
		defer s.stages.mu.Unlock()
		s.stages.list = slices.DeleteFunc(slices.Clone(s.stages.list), func(o *stage) bool { return o == st })
	}
}

// paths yields where path may be now, ending with path itself. A rename moves
// files in that same direction, so a reader that follows it cannot be overtaken.
func (ss *stages) paths(path string) iter.Seq[string] {
	return func(yield func(string) bool) {
		ss.mu.RLock()
		list := ss.list
		ss.mu.RUnlock()
		for _, st := range list {
			rest, ok := strings.CutPrefix(path, st.final)
			if ok && (rest == "" || os.IsPathSeparator(rest[0])) && !yield(st.temp+rest) {
				return
			}
		}
		yield(path)
	}
}
