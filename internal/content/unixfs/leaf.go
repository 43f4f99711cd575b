package unixfs

import (
	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/digest"
)

// maxWrapping is the most that dag-pb adds to a chunk.
const maxWrapping = 32

// Leaf is the block for one chunk, which starts at Skip in it.
type Leaf struct {
	Link
	Block []byte
	Skip  int
}

// Leaves returns each chunk's leaf. Two or more are hashed faster together than
// apart. A block is its chunk itself or lies in *scratch, which Leaves grows as
// needed. Leaves may be called concurrently.
func (p Params) Leaves(scratch *[]byte, chunks ...[]byte) []Leaf {
	leaves := make([]Leaf, len(chunks))
	blocks := chunks
	codec := uint64(cid.Raw)
	if p.legacy {
		room := 0
		for _, chunk := range chunks {
			room += len(chunk) + maxWrapping
		}
		if cap(*scratch) < room {
			*scratch = make([]byte, 0, max(room, 2*cap(*scratch)))
		}
		blocks = make([][]byte, len(chunks))
		codec = cid.DagProtobuf
		free := (*scratch)[:0]
		for i, chunk := range chunks {
			blocks[i], leaves[i].Skip = wrap(free, chunk)
			free = blocks[i][len(blocks[i]):]
		}
	}
	for i, sum := range digest.Append(make([]digest.Sum, 0, len(blocks)), blocks...) {
		leaves[i].Link = Link{p.cid(codec, sum), int64(len(chunks[i])), uint64(len(blocks[i]))}
		leaves[i].Block = blocks[i]
	}
	return leaves
}

// wrap builds chunk's dag-pb block in the capacity of room, which is empty. skip is
// where the chunk starts in the block.
func wrap(room, chunk []byte) (block []byte, skip int) {
	var headRoom, tailRoom [maxWrapping / 2]byte
	head := appendVarint(headRoom[:0], fsType, typeFile)
	if len(chunk) > 0 {
		head = appendLength(head, fsData, len(chunk))
	}
	tail := appendVarint(tailRoom[:0], fsFileSize, uint64(len(chunk)))
	block = append(appendLength(room, pbData, len(head)+len(chunk)+len(tail)), head...)
	skip = len(block)
	block = append(block, chunk...)
	return append(block, tail...), skip
}
