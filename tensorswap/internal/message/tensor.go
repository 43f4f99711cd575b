package message

import (
	"hash/fnv"
	"math"
	"math/bits"
	"slices"
	"unicode/utf8"

	"github.com/ipfs/go-cid"
)

// TensorMetadata tells a provider what the chunks that follow belong to, so
// that it can schedule them. Chunks may list only a run of a large tensor.
type TensorMetadata struct {
	TensorID     string
	Shape        []uint64
	DType        string // as safetensors spells it: "BF16", "F8_E4M3"
	Chunks       []ChunkInfo
	TotalSize    uint64
	PriorityHint *int32
	Dependencies []string
	Deadline     *uint64 // milliseconds remaining: 0 when past
}

// ChunkInfo places one block in a tensor.
type ChunkInfo struct {
	CID      cid.Cid
	Offset   uint64
	Size     uint64
	Received bool // the requester has it already
}

// Gradient carries one gradient of at most MaxGradientSize bytes.
type Gradient struct {
	ID       string
	Data     []byte
	Shape    []uint64
	DType    string // as in TensorMetadata
	Checksum uint64 // Checksum(Data)
	Metadata GradientMeta
}

// GradientMeta describes the training step that produced a gradient.
type GradientMeta struct {
	LearningRate float64
	BatchSize    uint64
	Timestamp    uint64
}

func (*TensorMetadata) Type() Type { return TypeTensorMetadata }
func (*Gradient) Type() Type       { return TypeGradient }

// Validate checks that m is consistent and within the limits. A Reader checks
// only the limits. The error wraps ErrInvalid.
func (m *TensorMetadata) Validate() error {
	if err := checkTensor(m.TensorID, m.Shape, m.DType, m.TotalSize); err != nil {
		return err
	}
	if len(m.Chunks) > MaxEntries {
		return tooLong("chunk list", uint64(len(m.Chunks)), MaxEntries)
	}
	var end uint64
	for i, c := range m.Chunks {
		switch {
		case !c.CID.Defined():
			return invalid("tensor %q: chunk %d has no CID", m.TensorID, i)
		case c.Offset < end:
			return invalid("tensor %q: chunk %d starts before the previous one ends", m.TensorID, i)
		case c.Offset > m.TotalSize || c.Size > m.TotalSize-c.Offset:
			return invalid("tensor %q: chunk %d ends past its %d bytes", m.TensorID, i, m.TotalSize)
		}
		end = c.Offset + c.Size
	}
	if len(m.Dependencies) > MaxDependencies {
		return tooLong("dependency list", uint64(len(m.Dependencies)), MaxDependencies)
	}
	for _, name := range m.Dependencies {
		if err := checkText("dependency", name, MaxNameSize); err != nil {
			return err
		}
		if name == m.TensorID {
			return invalid("tensor %q depends on itself", name)
		}
	}
	return nil
}

// Validate checks m's size against its shape and the limits, and its checksum.
// The error wraps ErrInvalid.
func (m *Gradient) Validate() error {
	if len(m.Data) > MaxGradientSize {
		return tooLong("gradient", uint64(len(m.Data)), MaxGradientSize)
	}
	if err := checkTensor(m.ID, m.Shape, m.DType, uint64(len(m.Data))); err != nil {
		return err
	}
	if sum := Checksum(m.Data); sum != m.Checksum {
		return invalid("gradient %q: its data has checksum %#x, not %#x", m.ID, sum, m.Checksum)
	}
	return nil
}

// Checksum returns the 64-bit FNV-1a hash that a Gradient carries.
func Checksum(data []byte) uint64 {
	h := fnv.New64a()
	h.Write(data)
	return h.Sum64()
}

func checkText(what, s string, limit uint64) error {
	if uint64(len(s)) > limit {
		return tooLong(what, uint64(len(s)), limit)
	}
	if !utf8.ValidString(s) {
		return invalid("%s is not UTF-8", what)
	}
	return nil
}

func checkTensor(id string, shape []uint64, dtype string, size uint64) error {
	if err := checkText("ID", id, MaxNameSize); err != nil {
		return err
	}
	if err := checkText("dtype", dtype, MaxDTypeSize); err != nil {
		return err
	}
	if len(shape) > MaxRank {
		return tooLong("shape", uint64(len(shape)), MaxRank)
	}
	tag := dtypeTag(dtype)
	if tag == otherDType {
		return nil
	}
	if want, ok := byteSize(shape, dtypes[tag].size); !ok || want != size {
		return invalid("%q: %s of shape %v does not take %d bytes", id, dtype, shape, size)
	}
	return nil
}

// byteSize multiplies a shape by an element's size, unless that overflows.
func byteSize(shape []uint64, size uint64) (uint64, bool) {
	if slices.Contains(shape, 0) {
		return 0, true
	}
	for _, dim := range shape {
		var carry uint64
		carry, size = bits.Mul64(size, dim)
		if carry != 0 {
			return 0, false
		}
	}
	return size, true
}

// dtypes is the DataType enum: an index is a tag. It can never change.
var dtypes = [...]struct {
	name string
	size uint64
}{
	{"F32", 4}, {"F16", 2}, {"BF16", 2}, {"F64", 8},
	{"I8", 1}, {"I16", 2}, {"I32", 4}, {"I64", 8},
	{"U8", 1}, {"U16", 2}, {"U32", 4}, {"U64", 8},
	{"BOOL", 1}, {"F8_E4M3", 1}, {"F8_E5M2", 1},
}

// otherDType is the tag of the last variant, which spells its name out.
const otherDType = uint32(len(dtypes))

func dtypeTag(name string) uint32 {
	for tag := range otherDType {
		if dtypes[tag].name == name {
			return tag
		}
	}
	return otherDType
}

func (e encoder) dtype(name string) encoder {
	tag := dtypeTag(name)
	if tag == otherDType {
		return e.u32(tag).string(name)
	}
	return e.u32(tag)
}

func (d *decoder) dtype() string {
	tag := d.u32()
	if tag < otherDType {
		return dtypes[tag].name
	}
	if tag > otherDType {
		d.fail(invalid("unknown dtype tag %d", tag))
	}
	name := d.string("dtype", MaxDTypeSize)
	if dtypeTag(name) != otherDType {
		d.fail(invalid("dtype %s is spelled out although it has a tag", name))
	}
	return name
}

func (e encoder) shape(shape []uint64) encoder {
	e = e.length(len(shape))
	for _, dim := range shape {
		e = e.u64(dim)
	}
	return e
}

func (d *decoder) shape() []uint64 { return list(d, "shape", MaxRank, 8, d.u64) }

func (m *TensorMetadata) encode(e encoder) encoder {
	e = e.string(m.TensorID).shape(m.Shape).dtype(m.DType).length(len(m.Chunks))
	for _, c := range m.Chunks {
		e = e.cid(c.CID).u64(c.Offset).u64(c.Size).bool(c.Received)
	}
	e = e.u64(m.TotalSize).bool(m.PriorityHint != nil)
	if m.PriorityHint != nil {
		e = e.i32(*m.PriorityHint)
	}
	e = e.length(len(m.Dependencies))
	for _, name := range m.Dependencies {
		e = e.string(name)
	}
	e = e.bool(m.Deadline != nil)
	if m.Deadline != nil {
		e = e.u64(*m.Deadline)
	}
	return e
}

func (m *TensorMetadata) decode(d *decoder) {
	m.TensorID = d.string("ID", MaxNameSize)
	m.Shape = d.shape()
	m.DType = d.dtype()
	m.Chunks = list(d, "chunk list", MaxEntries, minCID+17, func() ChunkInfo {
		return ChunkInfo{CID: d.cid(), Offset: d.u64(), Size: d.u64(), Received: d.bool()}
	})
	m.TotalSize = d.u64()
	if d.bool() {
		m.PriorityHint = new(d.i32())
	}
	m.Dependencies = list(d, "dependency list", MaxDependencies, lengthSize, func() string {
		return d.string("dependency", MaxNameSize)
	})
	if d.bool() {
		m.Deadline = new(d.u64())
	}
}

func (m *Gradient) encode(e encoder) encoder {
	e = e.string(m.ID).bytes(m.Data).shape(m.Shape).dtype(m.DType).u64(m.Checksum)
	return e.u64(math.Float64bits(m.Metadata.LearningRate)).u64(m.Metadata.BatchSize).u64(m.Metadata.Timestamp)
}

func (m *Gradient) decode(d *decoder) {
	m.ID = d.string("ID", MaxNameSize)
	m.Data = d.bytes("gradient", MaxGradientSize)
	m.Shape = d.shape()
	m.DType = d.dtype()
	m.Checksum = d.u64()
	m.Metadata = GradientMeta{LearningRate: math.Float64frombits(d.u64()), BatchSize: d.u64(), Timestamp: d.u64()}
}
