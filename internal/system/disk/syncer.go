package disk

import (
	"cmp"
	"errors"
	"os"
	"sync"
)

// A sync costs the drive some milliseconds however little it covers, and what follows the
// last one is waited for at the end. So the gap between two is an eighth of what has been
// written, within these bounds. On a disk that falls behind, they come further apart.
const minGap, maxGap = 8 << 20, 128 << 20

// A Syncer syncs in the background during a long write. Write-back only gets data as
// far as the drive's cache, and a virtual drive's can hold gigabytes, all of which the
// last sync would wait for. The zero value is ready for use.
type Syncer struct {
	mu      sync.Mutex
	written int64
	synced  int64         // what had been written when the latest sync began
	running chan struct{} // nil unless a sync is under way
	err     error
}

// Wrote counts n bytes as written to f, and starts to sync f if enough have been and no
// sync is under way. The caller may close f at any time.
func (s *Syncer) Wrote(f interface{ Sync() error }, n int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.written += n
	if s.written-s.synced < min(max(s.synced/8, minGap), maxGap) || s.running != nil {
		return
	}
	done := make(chan struct{})
	s.synced, s.running = s.written, done
	go func() {
		defer close(done)
		err := f.Sync()
		s.mu.Lock()
		defer s.mu.Unlock()
		s.running = nil
		if !errors.Is(err, os.ErrClosed) {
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
