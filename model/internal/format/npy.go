package format

import (
	"bytes"
	"compress/flate"
	"encoding/binary"
	"io"
	"regexp"
	"strconv"
	"strings"
)

const (
	npyMagic     = "\x93NUMPY"
	maxNpyHeader = 1 << 20
)

// The header is a Python dict literal with these three keys.
var (
	npyDescr   = regexp.MustCompile(`['"]descr['"]\s*:\s*['"]([^'"]*)['"]`)
	npyShape   = regexp.MustCompile(`['"]shape['"]\s*:\s*\(([\d\s,L]*)\)`)
	npyFortran = regexp.MustCompile(`['"]fortran_order['"]\s*:\s*True`)
	// A type with a stated width: byte order, kind, width and a unit of time.
	npySized = regexp.MustCompile(`^([<>|=]?)([biufcmMSUV])(\d{1,9})(\[\w+\])?$`)
)

var npyDTypes = map[string]string{
	"b1": "BOOL", "f2": "F16", "f4": "F32", "f8": "F64", "c8": "C64",
	"i1": "I8", "i2": "I16", "i4": "I32", "i8": "I64",
	"u1": "U8", "u2": "U16", "u4": "U32", "u8": "U64",
}

func parseNpy(src *source, l *Layout) error {
	l.Format = "npy"
	t, err := readNpy(src, src.size)
	t.Name = "arr_0" // as numpy.savez names it
	l.add(t)
	if err == nil && hasMagic(src, t.Offset+t.Size, npyMagic) {
		l.warn("more arrays follow its first, and are not listed")
	}
	return err
}

// readNpy describes the array in the size bytes of r.
func readNpy(r io.ReaderAt, size int64) (t Tensor, err error) {
	var fixed [12]byte
	if size < int64(len(fixed)) {
		return t, truncated("an array's header", uint64(len(fixed)), size)
	}
	if _, err := r.ReadAt(fixed[:], 0); err != nil {
		return t, err
	}
	start := int64(12)
	length := int64(binary.LittleEndian.Uint32(fixed[8:]))
	version := fixed[len(npyMagic)]
	if version == 1 {
		start = 10
		length &= 0xffff
	}
	t.Offset = start + length
	switch {
	case !bytes.HasPrefix(fixed[:], []byte(npyMagic)) || version < 1 || version > 3:
		return t, malformed("an array is not in version 1, 2 or 3 of the .npy format")
	case length > maxNpyHeader:
		return t, tooMany("bytes in an array's header", maxNpyHeader)
	case t.Offset > size:
		return t, truncated("an array's header", uint64(t.Offset), size)
	}
	header := make([]byte, length)
	if _, err := r.ReadAt(header, start); err != nil {
		return t, err
	}
	t.Size = size - t.Offset
	return t, describeNpy(&t, string(header))
}

// describeNpy fills t in, and shortens it if its type has a width and bytes follow.
func describeNpy(t *Tensor, header string) error {
	shape := npyShape.FindStringSubmatch(header)
	if shape == nil {
		return malformed("an array's header has no shape")
	}
	t.Shape = []int64{}
	for digits := range strings.FieldsFuncSeq(shape[1], func(r rune) bool { return r < '0' || r > '9' }) {
		d, err := strconv.ParseInt(digits, 10, 64)
		if err != nil || len(t.Shape) == maxDims {
			return malformed("an array has the shape %s", quote(shape[1]))
		}
		t.Shape = append(t.Shape, d)
	}
	if npyFortran.MatchString(header) {
		t.Encoding = columnMajor
	}
	t.DType = "structured"
	if descr := npyDescr.FindStringSubmatch(header); descr != nil {
		t.DType = descr[1]
	}
	sized := npySized.FindStringSubmatch(t.DType)
	if sized == nil {
		if strings.Contains(header, "'|O'") {
			t.Encoding = pickled
		}
		return nil
	}
	order := sized[1]
	kind := sized[2]
	width, _ := strconv.ParseInt(sized[3], 10, 64) // at most nine digits
	if kind == "U" {
		width *= 4
	}
	if order == ">" && width > 1 {
		t.Encoding = bigEndian
	}
	if name, ok := npyDTypes[kind+sized[3]]; ok {
		t.DType = name
	}
	size, ok := product(width, t.Shape)
	if !ok || size > t.Size {
		return malformed("it is truncated: %d bytes are too few for an array of %s%v", t.Size, t.DType, t.Shape)
	}
	t.Size = size
	return nil
}

func parseNpz(src *source, l *Layout, members []*zipMember) error {
	l.Format = "npz"
	tensors := make([]Tensor, len(members))
	err := locate(src, members, func(i int, m *zipMember) (err error) {
		var t Tensor
		if m.method == zipStored {
			t, err = readNpy(io.NewSectionReader(src, m.data, m.size), m.size)
			t.Offset += m.data
		} else {
			t = describeDeflated(src, m)
		}
		t.Name = strings.TrimSuffix(m.name, ".npy")
		tensors[i] = t
		return err
	})
	for _, t := range tensors {
		l.add(t)
	}
	return err
}

// describeDeflated inflates just the array's header. If that fails, the member
// is listed as bytes: the cut does not depend on it.
func describeDeflated(src *source, m *zipMember) Tensor {
	const enough = 4096
	t := Tensor{DType: "U8", Shape: []int64{m.plainSize}}
	if packed, err := src.read(m.data, min(m.size, enough)); err == nil {
		// The stream is cut short on purpose; readNpy notices if too short.
		head, _ := io.ReadAll(io.LimitReader(flate.NewReader(bytes.NewReader(packed)), enough))
		if array, err := readNpy(bytes.NewReader(head), m.plainSize); err == nil {
			t = array
		}
	}
	t.Offset = m.data
	t.Size = m.size
	t.Encoding = deflated
	return t
}
