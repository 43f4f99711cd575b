package blockstore

import (
	"errors"
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/system/crc"
)

// Job is a piece of work, such as an import or a fetch, whose blocks GC leaves
// alone: every block that one of its methods has been called on, or that is beneath a
// root given to Keep, until End. A job that pins does so before it ends. Its
// methods are safe for concurrent use.
type Job struct {
	store *Store
	mu    sync.Mutex
	held  map[id]struct{}
	kept  []cid.Cid // roots
	ended bool      // guarded by jobs.mu
	// mayLeave is set once the job has written, or GC has run beside it: its end
	// may then leave garbage.
	mayLeave atomic.Bool
}

// jobs lets GC decide and delete in one step. A job notes a block before it looks
// for it, so either GC sees the note or the job sees the deletion.
type jobs struct {
	mu   sync.RWMutex // shared to note a block, exclusive to delete one
	list []*Job
	// A job may pin and end after GC has read the pins, so while GC runs, ended
	// jobs stay in the list.
	collecting bool
}

// Begin starts a job.
func (s *Store) Begin() *Job {
	j := &Job{store: s, held: map[id]struct{}{}}
	s.jobs.mu.Lock()
	defer s.jobs.mu.Unlock()
	s.jobs.list = append(s.jobs.list, j)
	return j
}

// End gives the job's blocks up to GC, unless they are pinned. Ending a job again
// does nothing.
func (j *Job) End() {
	js := &j.store.jobs
	js.mu.Lock()
	defer js.mu.Unlock()
	if !j.ended && (j.mayLeave.Load() || js.collecting) && len(j.held) > 0 {
		j.store.releases.Add(1)
	}
	j.ended = true
	js.prune()
}

// Releases counts the events since Open that may have left garbage, such as an
// Unpin or the end of a job that wrote. While it stays the same, a second GC
// finds nothing.
//
// Deprecated: It is for a node's own use, and keeps working. Set node.Config.StorageLimit.
func (s *Store) Releases() uint64 { return s.releases.Load() }

func (js *jobs) setCollecting(on bool) {
	js.mu.Lock()
	defer js.mu.Unlock()
	js.collecting = on
	for _, j := range js.list {
		j.mayLeave.Store(true)
	}
	js.prune()
}

func (js *jobs) prune() {
	if !js.collecting {
		js.list = slices.DeleteFunc(js.list, func(j *Job) bool { return j.ended })
	}
}

// holds needs mu held exclusively.
func (js *jobs) holds(block id) bool {
	return slices.ContainsFunc(js.list, func(j *Job) bool {
		_, ok := j.held[block]
		return ok
	})
}

func (j *Job) hold(c cid.Cid) {
	block := j.store.idOf(c)
	j.store.jobs.mu.RLock()
	defer j.store.jobs.mu.RUnlock()
	j.mu.Lock()
	defer j.mu.Unlock()
	j.held[block] = struct{}{}
}

// Read is Store.Read.
func (j *Job) Read(c cid.Cid, alloc func(n int) []byte) ([]byte, error) {
	j.hold(c)
	return j.store.Read(c, alloc)
}

// Stored reports whether c is intact in Badger itself, or needs no storing.
func (j *Job) Stored(c cid.Cid) (bool, error) {
	if _, ok := dag.Inline(c); ok {
		return true, nil
	}
	j.hold(c)
	key := blockKey(c, dataSuffix)
	err := j.store.db.Check(key)
	if errors.Is(err, ErrCorrupt) {
		j.store.dropIfDamaged(c, key)
	}
	if absent(err) {
		return false, nil
	}
	return err == nil, err
}

func absent(err error) bool { return errors.Is(err, kv.ErrNotFound) || errors.Is(err, ErrCorrupt) }

// Write stores data, which the caller has verified to be block c, in Badger,
// unless it is intact there already. It does not keep data. Reads see the block
// at once, and it is durable after Sync.
func (j *Job) Write(c cid.Cid, data []byte) error {
	j.hold(c)
	j.mayLeave.Store(true)
	return j.store.write(c, data)
}

func (s *Store) write(c cid.Cid, data []byte) error {
	if needed, err := needsStoring(c, data); !needed {
		return err
	}
	if err := s.putData(c, data); err != nil {
		return err
	}
	s.wrote(c)
	return nil
}

// putData stores a block unless an intact copy is there.
func (s *Store) putData(c cid.Cid, data []byte) error {
	stripe := s.stripe(c)
	stripe.Lock()
	defer stripe.Unlock()
	key := blockKey(c, dataSuffix)
	err := kv.ErrNotFound
	if !s.db.Lacks(key) {
		err = s.db.Check(key)
	}
	if absent(err) {
		err = s.db.Put(key, data, flagOf(c, data))
	}
	return err
}

func needsStoring(c cid.Cid, data []byte) (bool, error) {
	if err := dag.Check(c); err != nil {
		return false, err
	}
	if len(data) > dag.MaxBlockSize {
		return false, fmt.Errorf("block %s has %d bytes; the limit is %d", c, len(data), dag.MaxBlockSize)
	}
	_, inline := dag.Inline(c)
	return !inline, nil
}

// leafFlag marks a block that, read as dag-pb, has no links. It spares GC from
// reading every leaf of a file that kubo chunked. No one flipped bit makes it.
const leafFlag = 0xa5

func flagOf(c cid.Cid, data []byte) byte {
	if c.Type() == cid.DagProtobuf {
		if links, err := dag.Links(c, data); err == nil && len(links) == 0 {
			return leafFlag
		}
	}
	return 0
}

// Refer records that data, which the caller has verified to be block c, can be
// read from a file; the bytes must be there already. It is otherwise like Write.
// The few bytes of data outside ref are kept with the reference. A block that has
// more than a few, or none in the file, is stored whole.
func (j *Job) Refer(c cid.Cid, data []byte, ref Ref) error {
	if err := ref.check(len(data)); err != nil {
		return fmt.Errorf("refer to block %s: %w", c, err)
	}
	if ref.Length == 0 || len(data)-ref.Length > maxWrapping {
		return j.Write(c, data)
	}
	if needed, err := needsStoring(c, data); !needed {
		return err
	}
	j.hold(c)
	j.mayLeave.Store(true)
	at := place{filepath.Clean(ref.Path), ref.Offset, data[:ref.Skip], data[ref.Skip+ref.Length:]}
	r := refs{size: len(data), sum: crc.Update(0, data), flag: flagOf(c, data)}
	if err := j.store.putRef(c, r, at); err != nil {
		return err
	}
	j.store.wrote(c)
	return nil
}

// putRef adds a place to those that the store knows for a block, which r describes.
func (s *Store) putRef(c cid.Cid, r refs, at place) error {
	key := blockKey(c, refsSuffix)
	stripe := s.stripe(c)
	stripe.Lock()
	defer stripe.Unlock()
	old, err := refs{}, kv.ErrNotFound
	if !s.db.Lacks(key) {
		old, err = s.loadRefs(key)
	}
	if err != nil && !absent(err) {
		return err
	}
	if err == nil && old.size == r.size && old.sum == r.sum {
		if old.copies[0].equal(at) {
			return nil
		}
		r.copies = old.copies
	}
	s.addCopy(&r, at)
	return s.db.Put(key, r.encode(), r.flag)
}

func (r Ref) check(size int) error {
	switch {
	case !filepath.IsAbs(r.Path) || strings.ContainsRune(r.Path, 0):
		return fmt.Errorf("%q is not an absolute path", r.Path)
	case len(r.Path) > maxPathLen:
		return fmt.Errorf("the path has %d bytes; the limit is %d", len(r.Path), maxPathLen)
	case r.Offset < 0 || r.Offset > math.MaxInt64-dag.MaxBlockSize:
		return fmt.Errorf("offset %d is out of range", r.Offset)
	case r.Skip < 0 || r.Length < 0 || r.Length > size-r.Skip:
		return fmt.Errorf("%d bytes from %d do not lie in its %d", r.Length, r.Skip, size)
	}
	return nil
}
