package format

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"math"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
)

// This reader exists because archive/zip reads ahead into members' data, and
// because what that package accepts changes between Go releases.

const (
	zipLocalMagic     = "PK\x03\x04"
	zipCentralMagic   = "PK\x01\x02"
	zipEndMagic       = "PK\x05\x06"
	zip64EndMagic     = "PK\x06\x06"
	zip64LocatorMagic = "PK\x06\x07"

	// The fixed part of each of those records.
	zipLocalSize     = 30
	zipCentralSize   = 46
	zipEndSize       = 22
	zip64EndSize     = 56
	zip64LocatorSize = 20

	zipStored   = 0
	zipDeflated = 8

	// zipReaders is how many local headers are read at once: over a network each
	// costs a round trip.
	zipReaders = 32
)

var le = binary.LittleEndian

type zipMember struct {
	name            string
	method          uint16
	encrypted       bool
	size, plainSize int64
	header, limit   int64 // where its local header starts, and where the next record does
	data            int64 // set by locate
}

func parseZip(src *source, l *Layout) error {
	members, err := zipDirectory(src)
	if err != nil {
		l.Format = zipFormatByFirstName(src)
		if l.Format == "" {
			return ErrUnknown
		}
		return err
	}
	members = slices.DeleteFunc(members, func(m *zipMember) bool { return strings.HasSuffix(m.name, "/") })
	if len(members) == 0 || slices.ContainsFunc(members, func(m *zipMember) bool { return m.encrypted }) {
		return ErrUnknown
	}
	notArray := func(m *zipMember) bool {
		return !strings.HasSuffix(m.name, ".npy") || m.method != zipStored && m.method != zipDeflated
	}
	if !slices.ContainsFunc(members, notArray) {
		return parseNpz(src, l, members)
	}
	return parsePyTorch(src, l, members)
}

// zipFormatByFirstName tells whether a broken zip was meant to be a model.
func zipFormatByFirstName(src *source) string {
	if len(src.head) < zipLocalSize {
		return ""
	}
	name, _ := src.read(zipLocalSize, int64(le.Uint16(src.head[26:]))) // empty on failure
	switch {
	case bytes.HasSuffix(name, []byte(".npy")):
		return "npz"
	case bytes.HasSuffix(name, []byte("/data.pkl")), bytes.HasSuffix(name, []byte("/data/0")):
		return "pytorch"
	}
	return ""
}

// zipDirectory returns the members in order of position.
func zipDirectory(src *source) ([]*zipMember, error) {
	count, size, offset, err := zipEnd(src)
	switch {
	case err != nil:
		return nil, err
	case count > maxTensors:
		return nil, tooMany("zip members", maxTensors)
	case size > maxHeader:
		return nil, tooMany("bytes of zip directory", maxHeader)
	}
	directory, err := src.read(int64(offset), int64(size))
	if err != nil {
		return nil, err
	}
	var members []*zipMember
	for range count {
		var m *zipMember
		m, directory = zipCentral(directory)
		if m == nil {
			return nil, malformed("its zip directory is damaged")
		}
		members = append(members, m)
	}
	slices.SortStableFunc(members, func(a, b *zipMember) int { return cmp.Compare(a.header, b.header) })
	limit := int64(offset)
	for _, m := range slices.Backward(members) {
		if m.header > limit || m.size > limit-m.header-zipLocalSize {
			return nil, malformed("its member %s overlaps what follows it", quote(m.name))
		}
		m.limit = limit
		limit = m.header
	}
	return members, nil
}

// zipEnd reads where the directory is, from the record that ends the file.
func zipEnd(src *source) (count, size, offset uint64, err error) {
	// Models have no comment after the record, so the long read is rare.
	for _, longestComment := range []int64{0, math.MaxUint16} {
		from := max(src.size-zipEndSize-longestComment, 0)
		tail, err := src.read(from, src.size-from)
		if err != nil {
			return 0, 0, 0, err
		}
		for at := len(tail) - zipEndSize; at >= 0; at-- {
			if end := tail[at:]; string(end[:4]) == zipEndMagic && int(le.Uint16(end[20:])) == len(end)-zipEndSize {
				return zip64End(src, end, from+int64(at))
			}
		}
	}
	return 0, 0, 0, malformed("it is truncated: the zip directory at its end is missing")
}

// zip64End prefers the ZIP64 record, if any, to the end record found at at.
func zip64End(src *source, end []byte, at int64) (count, size, offset uint64, err error) {
	locator, err := src.read(at-zip64LocatorSize, zip64LocatorSize)
	if err != nil {
		return 0, 0, 0, err
	}
	if string(locator[:4]) != zip64LocatorMagic {
		return uint64(le.Uint16(end[10:])), uint64(le.Uint32(end[12:])), uint64(le.Uint32(end[16:])), nil
	}
	if end, err = src.read(int64(le.Uint64(locator[8:])), zip64EndSize); err != nil {
		return 0, 0, 0, err
	}
	if string(end[:4]) != zip64EndMagic {
		return 0, 0, 0, malformed("its ZIP64 end record is damaged")
	}
	return le.Uint64(end[32:]), le.Uint64(end[40:]), le.Uint64(end[48:]), nil
}

// zipCentral splits one entry off the directory, or returns nil.
func zipCentral(b []byte) (*zipMember, []byte) {
	if len(b) < zipCentralSize || string(b[:4]) != zipCentralMagic {
		return nil, nil
	}
	nameEnd := zipCentralSize + int(le.Uint16(b[28:]))
	extraEnd := nameEnd + int(le.Uint16(b[30:]))
	end := extraEnd + int(le.Uint16(b[32:]))
	if end > len(b) {
		return nil, nil
	}
	m := &zipMember{
		name: string(b[zipCentralSize:nameEnd]), method: le.Uint16(b[10:]), encrypted: b[8]&1 != 0,
		size: int64(le.Uint32(b[20:])), plainSize: int64(le.Uint32(b[24:])), header: int64(le.Uint32(b[42:])),
	}
	wide := zip64Extra(b[nameEnd:extraEnd])
	for _, field := range []*int64{&m.plainSize, &m.size, &m.header} {
		if *field == math.MaxUint32 && len(wide) >= 8 {
			*field = int64(le.Uint64(wide))
			wide = wide[8:]
			if *field < 0 {
				return nil, nil
			}
		}
	}
	return m, b[end:]
}

func zip64Extra(b []byte) []byte {
	for len(b) >= 4 {
		end := min(4+int(le.Uint16(b[2:])), len(b))
		if le.Uint16(b) == 1 {
			return b[4:end]
		}
		b = b[end:]
	}
	return nil
}

// locate finds each member's data, then calls then (if not nil) for it,
// concurrently. It returns the error of the first member that has one.
func locate(src *source, members []*zipMember, then func(i int, m *zipMember) error) error {
	errs := make([]error, len(members))
	var next atomic.Int64
	var wg sync.WaitGroup
	for range min(zipReaders, len(members)) {
		wg.Go(func() {
			for {
				i := int(next.Add(1) - 1)
				if i >= len(members) {
					return
				}
				errs[i] = members[i].locate(src)
				if errs[i] == nil && then != nil {
					errs[i] = then(i, members[i])
				}
				if errs[i] != nil {
					next.Store(int64(len(members)))
				}
			}
		})
	}
	wg.Wait()
	for i, err := range errs {
		if bad, ok := errors.AsType[*Malformed](err); ok {
			return malformed("member %s: %s", quote(members[i].name), bad.Cause)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func (m *zipMember) locate(src *source) error {
	local, err := src.read(m.header, zipLocalSize)
	if err != nil {
		return err
	}
	m.data = m.header + zipLocalSize + int64(le.Uint16(local[26:])) + int64(le.Uint16(local[28:]))
	if string(local[:4]) != zipLocalMagic || m.size > m.limit-m.data || m.method == zipStored && m.size != m.plainSize {
		return malformed("it does not match the zip directory")
	}
	return nil
}
