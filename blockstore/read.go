package blockstore

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/ipfs/go-cid"
	ipld "github.com/ipfs/go-ipld-format"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// notFoundError matches ErrNotFound and boxo's error for a missing block.
type notFoundError struct {
	cid cid.Cid
	why error // what was wrong with the copies, if there were any
}

func (e notFoundError) Error() string {
	if e.why == nil {
		return fmt.Sprintf("block %s is %v", e.cid, ErrNotFound)
	}
	return fmt.Sprintf("block %s is no longer in the store: %v", e.cid, e.why)
}

func (e notFoundError) Unwrap() []error {
	errs := []error{ErrNotFound, ipld.ErrNotFound{Cid: e.cid}}
	if e.why != nil {
		errs = append(errs, e.why)
	}
	return errs
}

// Read returns block c, checked, from Badger or from any file that holds it.
//
// The block is read into alloc(n), which must hold n bytes. Read calls alloc with
// no lock held, perhaps more than once, and returns the buffer that it got last.
// A nil alloc allocates.
//
// With no good copy the error matches ErrNotFound. If Read has just dropped
// damaged or stale copies, it says why and matches ErrCorrupt too.
func (s *Store) Read(c cid.Cid, alloc func(n int) []byte) ([]byte, error) {
	return s.read(c, alloc, nil)
}

func (s *Store) read(c cid.Cid, alloc func(int) []byte, last *lastFile) ([]byte, error) {
	if alloc == nil {
		alloc = func(n int) []byte { return make([]byte, n) }
	}
	if data, ok := dag.Inline(c); ok {
		return append(alloc(len(data))[:0], data...), nil
	}
	var refErr error
	if s.db.Lacks(blockKey(c, dataSuffix)) {
		data, err := s.readInPlace(c, alloc, last)
		if err == nil {
			return data, nil
		}
		refErr = err
	}
	data, err := s.readStored(c, alloc)
	if !errors.Is(err, kv.ErrNotFound) && !errors.Is(err, ErrCorrupt) {
		return data, err
	}
	if refErr == nil {
		data, refErr = s.readInPlace(c, alloc, last)
	}
	switch {
	case refErr == nil:
		return data, nil
	case errors.Is(refErr, ErrCorrupt):
		return nil, notFoundError{c, refErr}
	case !errors.Is(refErr, kv.ErrNotFound):
		return nil, fmt.Errorf("read block %s: %w", c, refErr)
	case errors.Is(err, ErrCorrupt):
		return nil, notFoundError{c, err}
	}
	return nil, notFoundError{cid: c}
}

// Lacks reports, from memory alone, that c is not worth looking for. False says
// nothing, and is all that a large store answers.
//
// Deprecated: It is for a node's own use, and keeps working. Use Has.
func (s *Store) Lacks(c cid.Cid) bool {
	if _, inline := dag.Inline(c); inline {
		return false
	}
	key := blockKey(c, dataSuffix)
	if !s.db.Lacks(key) {
		return false
	}
	key[len(key)-1] = refsSuffix
	return s.db.Lacks(key)
}

// Likely reports, from memory alone, that the store probably has c, or had it since
// it was opened. False says nothing.
//
// Deprecated: It is for a node's own use, and keeps working. Use Has.
func (s *Store) Likely(c cid.Cid) bool { return s.db.Filtered() && !s.Lacks(c) }

func (s *Store) readStored(c cid.Cid, alloc func(int) []byte) ([]byte, error) {
	key := blockKey(c, dataSuffix)
	data, err := s.db.Get(key, alloc)
	if errors.Is(err, ErrCorrupt) {
		s.dropIfDamaged(c, key)
	}
	return data, err
}

// dropIfDamaged checks again under the lock, since a writer may have mended it.
func (s *Store) dropIfDamaged(c cid.Cid, key []byte) {
	stripe := s.stripe(c)
	stripe.Lock()
	defer stripe.Unlock()
	if errors.Is(s.db.Check(key), ErrCorrupt) {
		s.drop(c, key)
	}
}

// drop deletes one of a block's keys. If that fails, the copy fails its next
// check too. The caller holds the block's stripe.
//
// A dag-pb leaf leaves an empty list of references behind, so that GC still knows
// that nothing lies beneath it.
func (s *Store) drop(c cid.Cid, key []byte) {
	changes := []kv.Change{{Key: key, Delete: true}}
	if info, err := s.db.Stat(key); err == nil && info.Flag == leafFlag {
		lost := kv.Change{Key: blockKey(c, refsSuffix), Value: []byte{}, Flag: leafFlag}
		if bytes.Equal(key, lost.Key) {
			changes[0] = lost
		} else if _, err := s.db.Stat(lost.Key); errors.Is(err, kv.ErrNotFound) {
			changes = append(changes, lost)
		}
	}
	_ = s.db.Commit(changes...)
}

func isLostLeaf(key []byte, info kv.Info) bool {
	_, suffix := splitBlockKey(key)
	return suffix == refsSuffix && info.Size == 0
}

func (s *Store) readInPlace(c cid.Cid, alloc func(int) []byte, last *lastFile) ([]byte, error) {
	key := blockKey(c, refsSuffix)
	r, err := s.loadRefs(key)
	if errors.Is(err, ErrCorrupt) {
		s.dropIfDamaged(c, key)
	}
	if err != nil {
		return nil, err
	}
	buf := alloc(r.size)[:r.size]
	if s.readCopy(r, r.copies[0], buf, last) == nil {
		return buf, nil
	}
	last.close() // another file may have its name by now
	return buf, s.readOrDrop(c, key, buf)
}

// readOrDrop fills buf from the first good copy, and drops the stale ones that it
// meets. It starts afresh under the lock, so that it drops nothing that has been
// referred to again.
func (s *Store) readOrDrop(c cid.Cid, key, buf []byte) error {
	stripe := s.stripe(c)
	stripe.Lock()
	defer stripe.Unlock()
	r, err := s.loadRefs(key)
	if err != nil {
		return err
	}
	if r.size != len(buf) {
		return ErrCorrupt
	}
	var stale, passing error
	found, before := false, len(r.copies)
	r.copies = slices.DeleteFunc(r.copies, func(at place) bool {
		if found {
			return false
		}
		err := s.readCopy(r, at, buf, nil)
		if errors.Is(err, ErrCorrupt) {
			stale = err
			return true
		}
		found, passing = err == nil, err
		return false
	})
	if len(r.copies) == 0 {
		s.drop(c, key)
	} else if len(r.copies) < before {
		// If they stay, they fail their next check too.
		_ = s.db.Commit(kv.Change{Key: key, Value: r.encode(), Flag: r.flag})
	}
	if found || passing != nil {
		return passing
	}
	return stale
}

// size returns the size of c without reading it.
func (s *Store) size(c cid.Cid) (int, error) {
	if data, ok := dag.Inline(c); ok {
		return len(data), nil
	}
	info, err := s.db.Stat(blockKey(c, dataSuffix))
	if !errors.Is(err, kv.ErrNotFound) {
		return info.Size, err
	}
	r, err := s.loadRefs(blockKey(c, refsSuffix))
	if err != nil && !errors.Is(err, kv.ErrNotFound) && !errors.Is(err, ErrCorrupt) {
		return 0, err
	}
	if slices.ContainsFunc(r.copies, func(at place) bool { return s.reaches(r, at) }) {
		return r.size, nil
	}
	return 0, notFoundError{cid: c}
}
