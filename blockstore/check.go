package blockstore

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
)

// Verify is Read with the block's own hash in place of a checksum. It also reports
// whether the block is in Badger itself, or needs no storing.
//
// Unlike Read it keeps the references of a block that it cannot find, so that a
// file which is put back, or a disk which is mounted again, serves as before.
func (j *Job) Verify(c cid.Cid, alloc func(n int) []byte) (data []byte, stored bool, err error) {
	if data, ok := dag.Inline(c); ok {
		return data, true, nil
	}
	if alloc == nil {
		alloc = func(n int) []byte { return make([]byte, n) }
	}
	j.hold(c)
	s := j.store
	data, err = s.readStored(c, alloc)
	if err == nil {
		err = s.rehash(c, data, dataSuffix)
	}
	if !absent(err) {
		return data, err == nil, err
	}
	var why error
	if errors.Is(err, ErrCorrupt) {
		why = err
	}
	r, err := s.loadRefs(blockKey(c, refsSuffix))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, false, notFoundError{c, why}
	}
	if err == nil {
		data = alloc(r.size)[:r.size]
		_, err = s.readAnyCopy(r, data)
	}
	if err == nil {
		err = s.rehash(c, data, refsSuffix)
	}
	if err != nil {
		return nil, false, notFoundError{c, err}
	}
	return data, false, nil
}

// rehash drops a copy that has passed its checksum and yet is not the block.
func (s *Store) rehash(c cid.Cid, data []byte, suffix byte) error {
	if dag.Verify(c, data) {
		return nil
	}
	stripe := s.stripe(c)
	stripe.Lock()
	defer stripe.Unlock()
	s.drop(c, blockKey(c, suffix))
	return ErrCorrupt
}

// readAnyCopy fills buf from the first good copy, and says which that was. With
// none, it says what is wrong with the newest.
func (s *Store) readAnyCopy(r refs, buf []byte) (int, error) {
	var first error
	for i, at := range r.copies {
		err := s.readCopy(r, at, buf, nil)
		if err == nil {
			return i, nil
		}
		first = cmp.Or(first, err)
	}
	return 0, first
}

// Cause returns what an error of Read or Verify says of a block's copies, without
// naming the block. It returns nil if the store knew of none.
//
// Deprecated: It is for a node's own use, and keeps working. Use errors.Is with ErrCorrupt.
func Cause(err error) error {
	if missing, ok := errors.AsType[notFoundError](err); ok {
		return missing.why
	}
	return err
}

// clockSlack covers file systems whose times are coarse.
const clockSlack = 2 * time.Second

func checkedKey(c cid.Cid) []byte {
	key := pinKey(c)
	key[0] = checkedPrefix
	return key
}

// CheckPin fails at the first block of a pin that the store lacks. It reads the
// blocks that have links, and those in files that have been touched since the pin
// was added or last passed. For the others it trusts the index. Like Verify, it
// keeps the references of a block that it cannot find.
func (s *Store) CheckPin(ctx context.Context, p Pin) error {
	started := time.Now()
	check := pinCheck{store: s, since: p.Added, leaves: map[id]struct{}{}, untouched: map[string]bool{}}
	if b, err := s.db.Get(checkedKey(p.CID), nil); err == nil && len(b) == 8 {
		check.since = time.Unix(max(int64(binary.LittleEndian.Uint64(b)), p.Added.Unix()), 0)
	}
	walk := Walk{Visit: check.visit, ForgetLeaves: true}
	if err := walk.From(ctx, p.CID); err != nil {
		return cmp.Or(ctx.Err(), err)
	}
	if check.buf != nil {
		s.noteChecked(p.CID, started)
	}
	return nil
}

// noteChecked only spares the next check some reading, so it may fail.
func (s *Store) noteChecked(c cid.Cid, at time.Time) {
	s.pinning.Lock()
	defer s.pinning.Unlock()
	if _, err := s.db.Stat(pinKey(c)); err == nil {
		_ = s.db.Commit(kv.Change{Key: checkedKey(c), Value: binary.LittleEndian.AppendUint64(nil, uint64(at.Unix()))})
	}
}

// pinCheck is one run of CheckPin.
type pinCheck struct {
	store     *Store
	since     time.Time
	leaves    map[id]struct{} // that have been checked
	untouched map[string]bool // by path
	buf       []byte          // nil until a file has had to be read
}

func (k *pinCheck) visit(l Link) ([]Link, error) {
	s := k.store
	if s.mayHaveLinks(l.CID) {
		data, err := s.Read(l.CID, nil)
		if err != nil {
			return nil, err
		}
		links, _ := dag.Links(l.CID, data) // an intact block that is malformed links to nothing
		return links, nil
	}
	leaf := s.idOf(l.CID)
	if _, checked := k.leaves[leaf]; checked {
		return nil, nil
	}
	k.leaves[leaf] = struct{}{}
	return nil, k.leaf(l.CID)
}

func (k *pinCheck) leaf(c cid.Cid) error {
	s := k.store
	if _, ok := dag.Inline(c); ok {
		return nil
	}
	if _, err := s.db.Stat(blockKey(c, dataSuffix)); !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	r, err := s.loadRefs(blockKey(c, refsSuffix))
	if absent(err) {
		return notFoundError{cid: c}
	}
	// Only the first copy is known to have been good at the last check.
	if err != nil || k.isUntouched(r.copies[0].path) {
		return err
	}
	if k.buf == nil {
		k.buf = make([]byte, dag.MaxBlockSize)
	}
	good, err := s.readAnyCopy(r, k.buf[:r.size])
	if good > 0 {
		_, err = s.Read(c, func(n int) []byte { return k.buf[:n] }) // drops the stale ones before it
	}
	return err
}

func (k *pinCheck) isUntouched(path string) bool {
	untouched, known := k.untouched[path]
	if !known {
		at, err := lastChange(path)
		untouched = err == nil && at.Before(k.since.Add(-clockSlack))
		k.untouched[path] = untouched
	}
	return untouched
}
