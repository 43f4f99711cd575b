package dag

import (
	"errors"
	"fmt"
	"math"

	"github.com/ipfs/go-cid"
	"google.golang.org/protobuf/encoding/protowire"
)

// Kind is what a UnixFS block describes.
type Kind int

// The kinds of Node.
const (
	File    Kind = iota // a file, or a part of one
	Dir                 // a folder in one block
	Shard               // one block of a folder that is a hash trie (HAMT)
	Symlink             // a symbolic link
)

func (k Kind) String() string {
	return [...]string{"file", "folder", "sharded folder", "symlink"}[k]
}

// Node is a decoded UnixFS block. Only Data aliases the block.
//
// Names are as their author wrote them: one may be empty, repeat, be ".." or
// hold a separator. A link's Size is a claim until the child's Size matches it.
type Node struct {
	Kind  Kind
	Size  int64  // of a File: len(Data) plus every link's Size
	Data  []byte // a File's own bytes, which come before its links', or a Symlink's target
	Skip  int    // where Data starts in the block
	Links []Link
	// Executable says that a File is stored with a mode that has an execute bit.
	Executable bool

	slotBits int      // of a Shard: how many bits of a name's hash it consumes
	slots    []uint16 // of a Shard: each link's slot, ascending
}

// Field numbers and types of UnixFS's Data message.
const (
	fsType       = 1
	fsData       = 2
	fsFileSize   = 3
	fsBlockSizes = 4
	fsHashType   = 5
	fsFanout     = 6
	fsMode       = 7

	typeRaw     = 0
	typeDir     = 1
	typeFile    = 2
	typeSymlink = 4
	typeShard   = 5
)

// header is UnixFS's Data message, less the block sizes.
type header struct {
	typ, fileSize, hashType, fanout, mode uint64
	hasType, hasFileSize                  bool
	data                                  []byte
	blockSizes                            int // how many there were
}

// Decode reads a raw block or a dag-pb block of UnixFS. It does not verify the
// hash.
func Decode(c cid.Cid, data []byte) (*Node, error) {
	if err := checkSize(c, data); err != nil {
		return nil, err
	}
	switch c.Type() {
	case cid.Raw:
		return &Node{Kind: File, Size: int64(len(data)), Data: data}, nil
	case cid.DagProtobuf:
		n, err := decodeUnixFS(data)
		if err != nil {
			return nil, fmt.Errorf("block %s is not valid UnixFS: %w", c, err)
		}
		return n, nil
	}
	return nil, fmt.Errorf("block %s is not a file or a folder: its codec is 0x%x, not raw or dag-pb", c, c.Type())
}

func decodeUnixFS(block []byte) (*Node, error) {
	links, message, err := decodePB(block)
	if err != nil {
		return nil, err
	}
	h, err := decodeHeader(message, links)
	if err != nil {
		return nil, err
	}
	n := &Node{Links: links}
	switch h.typ {
	case typeRaw, typeFile:
		n.Kind = File
		n.Executable = h.mode&0o111 != 0
		n.setData(block, h.data)
		return n, n.sumSizes(h)
	case typeSymlink:
		n.Kind = Symlink
		n.setData(block, h.data)
		if len(links) > 0 {
			return nil, errors.New("a symlink has links")
		}
		return n, nil
	case typeDir:
		n.Kind = Dir
	case typeShard:
		n.Kind = Shard
		if err := n.splitSlots(h); err != nil {
			return nil, err
		}
	default:
		return nil, fmt.Errorf("type %d is not supported", h.typ)
	}
	for i := range links {
		links[i].Size = 0
		if len(links[i].Name) > MaxNameLen {
			return nil, fmt.Errorf("a name has %d bytes; the limit is %d", len(links[i].Name), MaxNameLen)
		}
	}
	return n, nil
}

// setData sets Data and Skip. data must have been sliced from block: the two then end
// their capacity at the same place, which gives data's offset.
func (n *Node) setData(block, data []byte) {
	if len(data) > 0 {
		n.Data = data[:len(data):len(data)]
		n.Skip = cap(block) - cap(data)
	}
}

// decodeHeader stores the block sizes in links, as far as there are links.
func decodeHeader(b []byte, links []Link) (h header, err error) {
	addSize := func(size uint64) {
		if h.blockSizes < len(links) {
			links[h.blockSizes].Size = int64(size) // sumSizes refuses one that turns negative
		}
		h.blockSizes++
	}
	for len(b) > 0 {
		var f field
		if f, b, err = nextField(b); err != nil {
			return h, err
		}
		varint := f.typ == protowire.VarintType
		delimited := f.typ == protowire.BytesType
		switch {
		case f.num == fsType && varint:
			h.typ = f.value
			h.hasType = true
		case f.num == fsData && delimited:
			h.data = f.bytes
		case f.num == fsFileSize && varint:
			h.fileSize = f.value
			h.hasFileSize = true
		case f.num == fsBlockSizes && varint:
			addSize(f.value)
		case f.num == fsBlockSizes && delimited:
			for packed := f.bytes; len(packed) > 0; {
				size, n := protowire.ConsumeVarint(packed)
				if n < 0 {
					return h, protowire.ParseError(n)
				}
				addSize(size)
				packed = packed[n:]
			}
		case f.num == fsHashType && varint:
			h.hashType = f.value
		case f.num == fsFanout && varint:
			h.fanout = f.value
		case f.num == fsMode && varint:
			h.mode = f.value
		case f.num <= fsFanout:
			return h, fmt.Errorf("field %d has wire type %d", f.num, f.typ)
		}
	}
	if !h.hasType {
		return h, errors.New("it has no type")
	}
	return h, nil
}

func (n *Node) sumSizes(h header) error {
	if h.blockSizes != len(n.Links) {
		return fmt.Errorf("it has %d links and %d sizes", len(n.Links), h.blockSizes)
	}
	n.Size = int64(len(n.Data))
	for _, l := range n.Links {
		if l.Size < 0 || l.Size > math.MaxInt64-n.Size {
			return errors.New("its sizes overflow")
		}
		n.Size += l.Size
	}
	if h.hasFileSize && h.fileSize != uint64(n.Size) {
		return fmt.Errorf("it claims %d bytes, and its parts add up to %d", h.fileSize, n.Size)
	}
	return nil
}

// Rebuild returns the leaf that holds content, if that leaf hashes to c, and
// where content starts in it. A raw leaf is content itself. A dag-pb leaf is
// wrapped as kubo's balanced and trickle layouts do it; one that also carries a
// mode or a time cannot be rebuilt.
func Rebuild(c cid.Cid, content []byte) (block []byte, skip int, ok bool) {
	if !c.Defined() {
		return nil, 0, false
	}
	if c.Type() == cid.Raw && Verify(c, content) {
		return content, 0, true
	}
	if c.Type() != cid.DagProtobuf {
		return nil, 0, false
	}
	size := uint64(len(content))
	length := 2 + 1 + protowire.SizeVarint(size)
	if size > 0 {
		length += 1 + protowire.SizeBytes(len(content))
	}
	block = make([]byte, 0, 1+protowire.SizeBytes(length))
	block = protowire.AppendVarint(protowire.AppendTag(block, pbData, protowire.BytesType), uint64(length))
	block = protowire.AppendTag(block, fsType, protowire.VarintType)
	typeAt := len(block)
	block = append(block, typeFile)
	if size > 0 {
		block = protowire.AppendBytes(protowire.AppendTag(block, fsData, protowire.BytesType), content)
		skip = len(block) - len(content)
	}
	block = protowire.AppendVarint(protowire.AppendTag(block, fsFileSize, protowire.VarintType), size)
	for _, typ := range []byte{typeFile, typeRaw} {
		block[typeAt] = typ
		if Verify(c, block) {
			return block, skip, true
		}
	}
	return nil, 0, false
}
