package lanes

import (
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/tensorswap/internal/message"
)

const (
	// A lane holds about four pieces, so it leaves about as many blocks unfinished. Past
	// partialsPerLane for each lane, the oldest is dropped: it is what a lost lane left.
	partialsPerLane = 8
	minPartials     = 16
	// A block that has had no piece for this long, while others finish, has been sent again.
	partialLife = 2 * time.Minute
	// maxPieces is room for the longest block in the shortest pieces, twice over.
	maxPieces = 2 * message.MaxBlockSize / minPiece
)

// Assembler joins pieces into blocks. It is safe for concurrent use, and copies with no
// lock held. The zero value is ready for use.
type Assembler struct {
	mu       sync.Mutex
	partials []*partial // oldest first
	room     int        // for partials
}

// partial is a block of which some pieces have come.
type partial struct {
	first message.Piece // without its data
	data  []byte
	// claimed holds the ranges that have been or are being copied. They never overlap, so
	// nothing writes to a block once it is whole.
	claimed  [][2]uint32
	copied   int
	wireSize int
	touched  time.Time
}

// Add takes a piece whose frame was wireSize bytes long, and that came on one of so many
// lanes. It frees the piece's data, and returns the block if that is now whole. An error
// means that the provider broke the protocol.
func (a *Assembler) Add(p *message.Piece, wireSize, lanes int) (_ wire.Block, whole bool, err error) {
	defer wire.Free(p.Data)
	b, err := a.claim(p, lanes)
	if err != nil {
		return wire.Block{}, false, fmt.Errorf("%w: a piece of block %s %w", message.ErrInvalid, p.CID, err)
	}
	copy(b.data[p.Offset:], p.Data)

	a.mu.Lock()
	defer a.mu.Unlock()
	b.copied += len(p.Data)
	b.wireSize += wireSize
	if b.copied < len(b.data) {
		return wire.Block{}, false, nil
	}
	// Another sending of the block may be unfinished, and is no longer needed. Its buffer is
	// left to the collector, since a lane may still be copying into it.
	a.partials = slices.DeleteFunc(a.partials, func(other *partial) bool {
		superseded := other.first.CID == p.CID && other.first.Number < p.Number
		return other == b || superseded || b.touched.Sub(other.touched) > partialLife
	})
	return wire.Block{CID: p.CID, Data: b.data, Encoding: p.Encoding, Size: int(p.Size), Base: p.Base, WireSize: b.wireSize}, true, nil
}

// pieceError says what is wrong with a piece.
type pieceError string

func (e pieceError) Error() string { return string(e) }

// claim reserves the piece's range in its block.
func (a *Assembler) claim(p *message.Piece, lanes int) (*partial, error) {
	from, to := p.Offset, p.Offset+uint32(len(p.Data))
	if to <= from || to > p.Total || p.Encoding == 0 && p.Size != p.Total {
		return nil, pieceError("does not lie within it")
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	b := a.partialOf(p, lanes)
	switch first := b.first; {
	case first.CID != p.CID || first.Encoding != p.Encoding || first.Base != p.Base || first.Size != p.Size || first.Total != p.Total:
		return nil, pieceError("disagrees with an earlier one")
	case slices.ContainsFunc(b.claimed, func(r [2]uint32) bool { return from < r[1] && r[0] < to }):
		return nil, pieceError("overlaps an earlier one")
	case len(b.claimed) == maxPieces:
		return nil, pieceError("is one too many")
	}
	b.claimed = append(b.claimed, [2]uint32{from, to})
	b.touched = time.Now()
	return b, nil
}

func (a *Assembler) partialOf(p *message.Piece, lanes int) *partial {
	for _, b := range slices.Backward(a.partials) {
		if b.first.Number == p.Number {
			return b
		}
	}
	// The room never shrinks: what closed lanes began, others may yet finish.
	a.room = max(a.room, minPartials, partialsPerLane*lanes)
	if len(a.partials) >= a.room {
		a.partials = slices.Delete(a.partials, 0, 1)
	}
	b := &partial{first: *p, data: wire.Alloc(int(p.Total))}
	b.first.Data = nil
	a.partials = append(a.partials, b)
	return b
}
