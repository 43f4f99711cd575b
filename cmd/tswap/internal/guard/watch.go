package guard

import (
	"slices"

	"github.com/tensorswap/tswap/cmd/tswap/internal/config"
	"github.com/tensorswap/tswap/internal/system/repo"
)

// Watch is a daemon's own check of its repo, which covers every client of its API.
type Watch struct {
	// Running is the guards that the daemon started with.
	Running Set

	dir repo.Dir
	// written is what the config file had then. The daemon has those guards, unless whoever
	// started it overrode them.
	written map[string][]string
}

// NewWatch is for a daemon that is about to start with s.
func NewWatch(s config.Settings) *Watch {
	w := &Watch{Running: Of(s), dir: repo.Dir(s.Node.Repo)}
	_, w.written, _ = config.LoadFile(w.dir.Config()) // it has just been read for s
	return w
}

// Lapses returns the guards that have been put in the repo since the daemon started, and
// that it lacks. A config file that cannot be read asks for none.
func (w *Watch) Lapses() []Lapse {
	s, written, _ := config.LoadFile(w.dir.Config())
	s.Node.Repo = string(w.dir)
	return slices.DeleteFunc(Lapses(Of(s), w.Running), func(l Lapse) bool {
		now, inFile := written[l.Setting]
		before, wasInFile := w.written[l.Setting]
		changed := inFile && (!wasInFile || !slices.Equal(now, before))
		return l.Setting != SwarmKey && !changed
	})
}
