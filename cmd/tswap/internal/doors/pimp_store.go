package doors

import (
	"encoding/binary"
	"errors"
	"fmt"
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
	// A shelf takes no new job once it has been written that much, or is that old.
	pimpShelfAge   = time.Minute
	pimpShelfSize  = 512 << 20
	pimpMaxShelves = 16
	// Badger writes through a mapping, so a full disk would kill the process.
	pimpReserve = 256 << 20
)

// pimpStore is the PIMP door's buffer. Badger frees deleted values only by copying
// the live ones, and every job dies within minutes. So jobs go on shelves, each a
// small Badger, and a shelf's folder is removed when its last job has gone.
type pimpStore struct {
	dir  string
	free func(string) (uint64, error)

	mu       sync.RWMutex // read-held while a shelf is read
	jobs     map[string]*pimpShelf
	current  *pimpShelf
	shelves  map[*pimpShelf]struct{}
	clearing sync.WaitGroup
}

type pimpShelf struct {
	*badger.DB
	jobs    int
	written int
	opened  time.Time
}

func pimpRecordKey(job string) []byte { return []byte("j" + job) }

func pimpChunkKey(job string, index int) []byte {
	return binary.BigEndian.AppendUint32([]byte("c"+job), uint32(index))
}

func openPimpStore(dir string) (*pimpStore, error) {
	s := &pimpStore{dir: dir, free: disk.Free, jobs: map[string]*pimpShelf{}, shelves: map[*pimpShelf]struct{}{}}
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
		shelf, err := s.open(path)
		if err == nil {
			err = s.survey(shelf)
		}
		if err != nil {
			_ = s.Close()
			return nil, fmt.Errorf("open %s, which holds only unread jobs and may be deleted: %w", path, err)
		}
	}
	return s, nil
}

func (s *pimpStore) checkRoom(need int) error {
	free, err := s.free(s.dir)
	if err == nil && free < uint64(need+pimpReserve) {
		return &pimp.StatusError{Status: http.StatusInsufficientStorage, Message: "the node's disk is full"}
	}
	return err
}

func (s *pimpStore) open(path string) (*pimpShelf, error) {
	if err := s.checkRoom(0); err != nil {
		return nil, err
	}
	o := badger.DefaultOptions(path)
	o.Logger, o.MetricsEnabled, o.DetectConflicts, o.BypassLockGuard = nil, false, false, true // the repo is locked
	o.Compression, o.BlockCacheSize, o.VerifyValueChecksum = options.None, 0, true
	o.MemTableSize, o.NumMemtables, o.NumCompactors, o.BaseTableSize = 1<<20, 2, 2, 1<<20
	o.ValueThreshold, o.ValueLogFileSize = 256, pimpShelfSize+pimpShelfSize/4
	db, err := badger.Open(o)
	if err != nil {
		return nil, err
	}
	shelf := &pimpShelf{DB: db, opened: time.Now()}
	s.shelves[shelf] = struct{}{}
	return shelf, nil
}

func (s *pimpStore) survey(shelf *pimpShelf) error {
	err := shelf.View(func(tx *badger.Txn) error {
		it := tx.NewIterator(badger.IteratorOptions{Prefix: pimpRecordKey("")})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			s.jobs[string(it.Item().Key()[1:])] = shelf
			shelf.jobs++
		}
		return nil
	})
	if err == nil && shelf.jobs == 0 {
		s.clear(shelf)
	}
	return err
}

// clear removes a shelf that has no job.
func (s *pimpStore) clear(shelf *pimpShelf) {
	delete(s.shelves, shelf)
	if s.current == shelf {
		s.current = nil
	}
	s.clearing.Go(func() {
		dir := shelf.Opts().Dir
		_ = shelf.Close()
		// Without its manifest, the next start knows it for debris.
		_ = os.Remove(filepath.Join(dir, badger.ManifestFilename))
		_ = os.RemoveAll(dir)
	})
}

func (s *pimpStore) place(job string, size int) (*pimpShelf, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.jobs[job] == nil {
		if s.current == nil || s.current.written >= pimpShelfSize || time.Since(s.current.opened) > pimpShelfAge {
			if len(s.shelves) >= pimpMaxShelves {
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
func (s *pimpStore) Save(job string, record []byte, chunks map[int][]byte) error {
	size := len(record)
	for _, c := range chunks {
		size += len(c)
	}
	if err := s.checkRoom(size); err != nil {
		return err
	}
	shelf, err := s.place(job, size)
	if err != nil {
		return err
	}
	batch := shelf.NewWriteBatch()
	defer batch.Cancel()
	for index, c := range chunks {
		if err := batch.Set(pimpChunkKey(job, index), c); err != nil {
			return err
		}
	}
	if err := batch.Flush(); err != nil {
		return err
	}
	return shelf.Update(func(tx *badger.Txn) error { return tx.Set(pimpRecordKey(job), record) })
}

func (shelf *pimpShelf) read(dst, key []byte) ([]byte, error) {
	before := len(dst)
	err := shelf.View(func(tx *badger.Txn) error {
		item, err := tx.Get(key)
		if err != nil {
			return err
		}
		return item.Value(func(v []byte) error { dst = append(dst, v...); return nil })
	})
	if err == nil && len(dst) == before { // Badger's way to report a damaged value
		err = errors.New("the buffer has lost a chunk")
	}
	return dst, err
}

func (s *pimpStore) Chunk(dst []byte, job string, index int) ([]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	if s.jobs[job] == nil {
		return nil, pimp.ErrExpired
	}
	return s.jobs[job].read(dst, pimpChunkKey(job, index))
}

func (s *pimpStore) Records() (map[string][]byte, error) {
	s.mu.RLock()
	defer s.mu.RUnlock()
	records := make(map[string][]byte)
	for job, shelf := range s.jobs {
		records[job], _ = shelf.read(nil, pimpRecordKey(job)) // the buffer evicts a damaged one
	}
	return records, nil
}

func (s *pimpStore) Delete(job string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	shelf := s.jobs[job]
	if shelf == nil {
		return nil
	}
	delete(s.jobs, job)
	var err error
	if s.checkRoom(-pimpReserve/2) == nil { // else the job comes back after a restart, until its TTL
		err = shelf.Update(func(tx *badger.Txn) error { return tx.Delete(pimpRecordKey(job)) })
	}
	if shelf.jobs--; shelf.jobs == 0 {
		s.clear(shelf)
	}
	return err
}

// Close comes after the buffer's.
func (s *pimpStore) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for shelf := range s.shelves {
		err = errors.Join(err, shelf.Close())
	}
	clear(s.shelves)
	clear(s.jobs)
	s.clearing.Wait()
	return err
}
