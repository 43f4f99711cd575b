package blockstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

	"github.com/tensorswap/tswap/blockstore/internal/kv"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/system/crc"
)

const (
	// A block keeps this many places, and two of them in any one file.
	maxCopies        = 8
	maxCopiesPerFile = 2
	// A block with more than this around its file bytes is stored whole.
	maxWrapping = 256
	// Windows allows the longest paths.
	maxPathLen = 32 << 10
)

// Ref says that data[Skip:Skip+Length] of a block lies at Offset in the file at
// Path, which is absolute.
type Ref struct {
	Path         string
	Offset       int64
	Skip, Length int
}

// refs is where a block lies outside Badger.
type refs struct {
	size   int
	sum    uint32 // CRC-32C of the whole block
	flag   byte
	copies []place // newest first
}

// place is one copy: head, then bytes of a file, then tail.
type place struct {
	path       string
	offset     int64
	head, tail []byte
}

func (p place) equal(q place) bool {
	return p.path == q.path && p.offset == q.offset && bytes.Equal(p.head, q.head) && bytes.Equal(p.tail, q.tail)
}

func (r refs) encode() []byte {
	const numbers = 24 // room for one copy's, as a rule
	b := append(make([]byte, 0, len(r.copies)*(numbers+len(r.copies[0].path))), r.flag)
	b = binary.LittleEndian.AppendUint32(b, r.sum)
	b = binary.AppendUvarint(b, uint64(r.size))
	for _, p := range r.copies {
		b = binary.AppendUvarint(b, uint64(p.offset))
		b = append(binary.AppendUvarint(b, uint64(len(p.path))), p.path...)
		for _, field := range [][]byte{p.head, p.tail} {
			b = append(binary.AppendUvarint(b, uint64(len(field))), field...)
		}
	}
	return b
}

// decodeRefs returns at least one copy. The result aliases b.
func decodeRefs(b []byte) (refs, error) {
	if len(b) < 5 {
		return refs{}, ErrCorrupt
	}
	r := refs{flag: b[0], sum: binary.LittleEndian.Uint32(b[1:])}
	d := decoder{rest: b[5:]}
	r.size = int(d.number(dag.MaxBlockSize))
	for !d.failed && len(d.rest) > 0 {
		var p place
		p.offset = int64(d.number(math.MaxInt64 - dag.MaxBlockSize))
		p.path = string(d.field())
		p.head = d.field()
		p.tail = d.field()
		if len(p.head)+len(p.tail) > r.size {
			return refs{}, ErrCorrupt
		}
		r.copies = append(r.copies, p)
	}
	if d.failed || len(r.copies) == 0 {
		return refs{}, ErrCorrupt
	}
	return r, nil
}

// decoder reads the parts of a record in turn. After a failure it returns zero values.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) number(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	if d.failed || n <= 0 || v > limit {
		d.failed = true
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) field() []byte {
	n := d.number(maxPathLen)
	if d.failed || n > uint64(len(d.rest)) {
		d.failed = true
		return nil
	}
	field := d.rest[:n]
	d.rest = d.rest[n:]
	return field
}

func (s *Store) loadRefs(key []byte) (refs, error) {
	b, err := s.db.Get(key, nil)
	if err != nil {
		return refs{}, err
	}
	if len(b) == 0 {
		return refs{}, kv.ErrNotFound // a lost leaf
	}
	return decodeRefs(b)
}

// addCopy puts p first. To stay within the limits it gives up a copy that is
// plainly gone, or else the second oldest: the oldest is often the user's
// original, which outlives the downloads.
func (s *Store) addCopy(r *refs, p place) {
	r.copies = slices.Insert(slices.DeleteFunc(r.copies, p.equal), 0, p)
	var sameFile []int
	for i, q := range r.copies {
		if q.path == p.path {
			sameFile = append(sameFile, i)
		}
	}
	drop := len(r.copies) - 2
	switch {
	case len(sameFile) > maxCopiesPerFile:
		drop = sameFile[1]
	case len(r.copies) <= maxCopies:
		return
	default:
		if i := slices.IndexFunc(r.copies[1:], func(q place) bool { return !s.reaches(*r, q) }); i >= 0 {
			drop = 1 + i
		}
	}
	r.copies = slices.Delete(r.copies, drop, drop+1)
}

// reaches reports whether a file is there and long enough to hold the copy.
func (s *Store) reaches(r refs, at place) bool {
	end := at.offset + int64(r.size-len(at.head)-len(at.tail))
	for path := range s.stages.paths(at.path) {
		if info, err := os.Stat(path); err == nil && info.Mode().IsRegular() && info.Size() >= end {
			return true
		}
	}
	return false
}

// staleError says why a copy no longer holds its block.
type staleError struct{ path, why string }

func (e staleError) Error() string { return fmt.Sprintf("%q %s", e.path, e.why) }
func (staleError) Unwrap() error   { return ErrCorrupt }

// readCopy fills buf with the block. An error that matches ErrCorrupt means that
// the copy is stale; any other may pass.
func (s *Store) readCopy(r refs, at place, buf []byte, last *lastFile) error {
	content := buf[copy(buf, at.head) : len(buf)-len(at.tail)]
	copy(buf[len(buf)-len(at.tail):], at.tail)
	var why string
	var passing error
	for path := range s.stages.paths(at.path) {
		switch err := last.readAt(path, content, at.offset); {
		case err == nil && crc.Update(0, buf) == r.sum:
			return nil
		case err == nil:
			why = "has changed"
		case errors.Is(err, io.EOF):
			why = "has been cut short"
		case isGone(err):
			why = "has been moved or deleted"
		default:
			passing = err
		}
	}
	if passing != nil {
		return passing
	}
	return staleError{at.path, why}
}
