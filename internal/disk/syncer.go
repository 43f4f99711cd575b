package disk

import (
	"cmp"
	"errors"
	"os"
	"sync"
)

// syncEvery is the least that is written between a Syncer's syncs. On a disk that falls
// behind, each takes longer, so they come further apart.
const syncEvery = 32 << 20

// A Syncer syncs in the background during a long write. Write-back only gets data as
// far as the drive's cache, and a virtual drive's can hold gigabytes, all of which the
// last sync would wait for. The zero value is ready for use.
type Syncer struct {
	mu       sync.Mutex
	unsynced int64
	running  chan struct{} // nil unless a sync is under way
	err      error
}

// Wrote counts n bytes as written to f, and starts to sync f if enough have been and no
// sync is under way. The caller may close f at any time.
func (s *Syncer) Wrote(f interface{ Sync() error }, n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.unsynced += n; s.unsynced < syncEvery || s.running != nil {
		return
	}
	done := make(chan struct{})
	s.unsynced, s.running = 0, done
	go func() {
		defer close(done)
		err := f.Sync()
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.running = nil; !errors.Is(err, os.ErrClosed) {
			s.err = cmp.Or(s.err, err)
		}
	}()
}

// Wait waits for any sync under way, and returns the first error of them all. A caller's
// own last sync counts only if this is nil too: the system reports a lost write once.
func (s *Syncer) Wait() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if running := s.running; running != nil {
		s.mu.Unlock()
		<-running
		s.mu.Lock()
	}
	return s.err
}
