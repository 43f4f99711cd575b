package pimp

import (
	"fmt"
	"maps"
	"sync"
)

// Store keeps a Buffer's jobs. Calls about one job never overlap, except that Chunk
// may overlap any call. A StatusError reaches the client with its status.
type Store interface {
	// Save replaces a job's record and adds chunks by index: all of that, or nothing.
	// It may keep the slices.
	Save(job string, record []byte, chunks map[int][]byte) error
	// Chunk appends a saved chunk to dst.
	Chunk(dst []byte, job string, index int) ([]byte, error)
	// Records returns the record of every job.
	Records() (map[string][]byte, error)
	// Delete removes a job and its chunks. The job need not exist.
	Delete(job string) error
}

// MemoryStore is a Store that lasts as long as the process. Its zero value is empty.
type MemoryStore struct {
	mu      sync.Mutex
	records map[string][]byte
	chunks  map[string]map[int][]byte
}

// Save implements Store.
func (s *MemoryStore) Save(job string, record []byte, chunks map[int][]byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.records == nil {
		s.records = map[string][]byte{}
		s.chunks = map[string]map[int][]byte{}
	}
	if s.chunks[job] == nil {
		s.chunks[job] = map[int][]byte{}
	}
	s.records[job] = record
	maps.Copy(s.chunks[job], chunks)
	return nil
}

// Chunk implements Store.
func (s *MemoryStore) Chunk(dst []byte, job string, index int) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	c, ok := s.chunks[job][index]
	if !ok {
		return nil, fmt.Errorf("there is no chunk %d", index)
	}
	return append(dst, c...), nil
}

// Records implements Store.
func (s *MemoryStore) Records() (map[string][]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return maps.Clone(s.records), nil
}

// Delete implements Store.
func (s *MemoryStore) Delete(job string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.records, job)
	delete(s.chunks, job)
	return nil
}
