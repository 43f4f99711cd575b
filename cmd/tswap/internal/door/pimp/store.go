package pimp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/tensorswap/tswap/internal/system/disk"
	"github.com/tensorswap/tswap/stream/pimp"
)

const (
	// A segment takes no new job once it is this old, or has had this much written to it.
	maxSegmentAge  = time.Minute
	maxSegmentSize = 512 << 20
	maxSegments    = 16
	// diskReserve is the disk space that the store leaves free. Badger writes through a
	// memory mapping, so a full disk would kill the process.
	diskReserve = 256 << 20
)

// jobStore keeps the buffer's jobs on disk. Badger frees deleted values only by
// copying the live ones, and every job is deleted within minutes. So jobs are grouped
// in segments, each a small Badger database, and a segment's whole folder is removed
// when its last job has gone.
type jobStore struct {
	dir  string
	free func(string) (uint64, error)

	mu       sync.RWMutex // read-held while a segment is read
	jobs     map[string]*segment
	current  *segment
	segments map[*segment]struct{}
	removing sync.WaitGroup
}

type segment struct {
	*badger.DB
	jobs    int
	written int
	opened  time.Time
}

func recordKey(job string) []byte { return []byte("j" + job) }

func chunkKey(job string, index int) []byte {
	return binary.BigEndian.AppendUint32([]byte("c"+job), uint32(index))
}

// openJobStore opens the store in dir, with the jobs that an earlier process left.
func openJobStore(dir string, log *slog.Logger) (*jobStore, error) {
	s := &jobStore{dir: dir, free: disk.Free, jobs: map[string]*segment{}, segments: map[*segment]struct{}{}}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	found, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, e := range found {
		path := filepath.Join(dir, e.Name())
		if _, err := os.Stat(filepath.Join(path, badger.ManifestFilename)); err != nil {
			_ = os.RemoveAll(path)
			continue
		}
		if err := s.checkRoom(0); err != nil {
			_ = s.Close()
			return nil, fmt.Errorf("open %s, which holds only unread jobs and may be deleted: %w", path, err)
		}
		// A job may be lost, and its client asks again. So damage must not keep the door shut.
		if err := s.reopen(path); err != nil {
			log.Warn("dropped the PIMP door's unread jobs, which were damaged", "folder", path, "err", err)
			_ = os.RemoveAll(path)
		}
	}
	return s, nil
}

// reopen takes up a segment that an earlier process left.
func (s *jobStore) reopen(path string) (err error) {
	defer func() {
		if p := recover(); p != nil { // Badger trusts its files
			err = fmt.Errorf("%v", p)
		}
	}()
	files, err := os.ReadDir(path)
	if err != nil {
		return err
	}
	// A kill leaves an empty file if Badger was making or removing it, and Badger refuses one.
	for _, f := range files {
		if info, err := f.Info(); err == nil && info.Size() == 0 {
			_ = os.Remove(filepath.Join(path, f.Name()))
		}
	}
	seg, err := s.open(path)
	if err != nil {
		return err
	}
	return s.loadJobs(seg)
}

func (s *jobStore) checkRoom(need int) error {
	free, err := s.free(s.dir)
	if err == nil && free < uint64(need+diskReserve) {
		return &pimp.StatusError{Status: http.StatusInsufficientStorage, Message: "the node's disk is full"}
	}
	return err
}

func (s *jobStore) open(path string) (*segment, error) {
	if err := s.checkRoom(0); err != nil {
		return nil, err
	}
	o := badger.DefaultOptions(path)
	o.BypassLockGuard = true // the repo is locked already
	o.Logger = nil
	o.MetricsEnabled = false
	o.DetectConflicts = false
	o.Compression = options.None
	o.BlockCacheSize = 0
	o.VerifyValueChecksum = true
	o.MemTableSize = 1 << 20
	o.NumMemtables = 2
	o.NumCompactors = 2
	o.BaseTableSize = 1 << 20
	o.ValueThreshold = 256
	o.ValueLogFileSize = maxSegmentSize + maxSegmentSize/4
	db, err := badger.Open(o)
	if err != nil {
		return nil, err
	}
	seg := &segment{DB: db, opened: time.Now()}
	s.segments[seg] = struct{}{}
	return seg, nil
}

// loadJobs records the jobs that are in a segment from an earlier process.
func (s *jobStore) loadJobs(seg *segment) error {
	err := seg.View(func(tx *badger.Txn) error {
		it := tx.NewIterator(badger.IteratorOptions{Prefix: recordKey("")})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			s.jobs[string(it.Item().Key()[1:])] = seg
			seg.jobs++
		}
		return nil
	})
	if seg.jobs == 0 {
		s.remove(seg)
	}
	return err
}

// remove deletes a segment that has no job, in the background.
func (s *jobStore) remove(seg *segment) {
	delete(s.segments, seg)
	if s.current == seg {
		s.current = nil
	}
	s.removing.Go(func() {
		dir := seg.Opts().Dir
		_ = seg.Close()
		// The manifest goes first. If the process dies here, the next one sees a folder
		// without a manifest, and deletes it.
		_ = os.Remove(filepath.Join(dir, badger.ManifestFilename))
		_ = os.RemoveAll(dir)
	})
}

// place returns a job's segment, and counts size more bytes against it. A new job goes
// in the current segment.
func (s *jobStore) place(job string, size int) (*segment, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.jobs[job] == nil {
		if s.current == nil || s.current.written >= maxSegmentSize || time.Since(s.current.opened) > maxSegmentAge {
			if len(s.segments) >= maxSegments {
				return nil, &pimp.StatusError{Status: http.StatusInsufficientStorage, Message: "the buffer is full until older jobs expire"}
			}
			path, err := os.MkdirTemp(s.dir, "shelf-")
			if err != nil {
				return nil, err
			}
			if s.current, err = s.open(path); err != nil {
				return nil, errors.Join(err, os.RemoveAll(path))
			}
		}
		s.jobs[job] = s.current
		s.current.jobs++
	}
	s.jobs[job].written += size
	return s.jobs[job], nil
}

// Save writes the record last: a chunk that no record lists is never read.
func (s *jobStore) Save(job string, record []byte, chunks map[int][]byte) error {
	size := len(record)
	for _, c := range chunks {
		size += len(c)
	}
	if err := s.checkRoom(size); err != nil {
		return err
	}
	seg, err := s.place(job, size)
	if err != nil {
		return err
	}
	batch := seg.NewWriteBatch()
	defer batch.Cancel()
	for index, c := range chunks {
		if err := batch.Set(chunkKey(job, index), c); err != nil {
			return err
		}
	}
	if err := batch.Flush(); err != nil {
		return err
	}
	return seg.Update(func(tx *badger.Txn) error { return tx.Set(recordKey(job), record) })
}

func (seg *segment) read(dst, key []byte) ([]byte, error) {
	before := len(dst)
	err := seg.View(func(tx *badger.Txn) error {
		item, err := tx.Get(key)
		if err != nil {
			return err
		}
		return item.Value(func(v []byte) error {
			dst = append(dst, v...)
			return nil
		})
	})
	if err == nil && len(dst) == before { // Badger returns a damaged value as an empty one
		err = errors.New("the buffer has lost a chunk")
	}
	return dst, err
}

func (s *jobStore) Chunk(dst []byte, job string, index int) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.jobs[job] == nil {
		return nil, pimp.ErrExpired
	}
	return s.jobs[job].read(dst, chunkKey(job, index))
}

func (s *jobStore) Records() (map[string][]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	records := make(map[string][]byte)
	for job, seg := range s.jobs {
		records[job], _ = seg.read(nil, recordKey(job)) // the buffer evicts a damaged one
	}
	return records, nil
}

func (s *jobStore) Delete(job string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	seg := s.jobs[job]
	if seg == nil {
		return nil
	}
	delete(s.jobs, job)
	var err error
	// A deletion is a write too, and may use half of the reserve. If it is skipped, the
	// job comes back after a restart, until it expires.
	if s.checkRoom(-diskReserve/2) == nil {
		err = seg.Update(func(tx *badger.Txn) error { return tx.Delete(recordKey(job)) })
	}
	seg.jobs--
	if seg.jobs == 0 {
		s.remove(seg)
	}
	return err
}

// Close closes every segment. The buffer must be closed first.
func (s *jobStore) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for seg := range s.segments {
		err = errors.Join(err, seg.Close())
	}
	clear(s.segments)
	clear(s.jobs)
	s.removing.Wait()
	return err
}
