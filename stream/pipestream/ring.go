package pipestream

import (
	"crypto/sha256"
	"encoding/binary"
	"maps"
	"slices"
)

const (
	// ring is the modulus of entity IDs, of which 0 is no entity.
	ring = 0xFFFFFFFD
	// widestWindow keeps any two IDs in flight comparable.
	widestWindow = ring/2 - 1
	// connectionLevel stands in a heartbeat where an entity's ID would.
	connectionLevel = 0xFFFFFFFF
)

func validID(id uint32) bool { return id != 0 && id < ring }

func nextID(id uint32) uint32 { return max(uint32((uint64(id)+1)%ring), 1) }

// distance is how far round the ring to lies from from.
func distance(from, to uint32) uint32 { return uint32((uint64(to) + ring - uint64(from)%ring) % ring) }

func isBefore(a, b uint32) bool { return a != b && distance(a, b) < ring/2 }

// cursor knows which IDs of a scope are resolved.
type cursor struct {
	at    uint32              // the lowest that is not
	ahead map[uint32]struct{} // those beyond it that are
}

func newCursor(at uint32) cursor { return cursor{at, map[uint32]struct{}{}} }

func (c *cursor) resolved(id uint32) bool {
	_, ok := c.ahead[id]
	return ok || isBefore(id, c.at)
}

func (c *cursor) resolve(id uint32) {
	if !isBefore(id, c.at) {
		c.ahead[id] = struct{}{}
	}
	c.advance()
}

// jump moves the cursor over IDs that were never used.
func (c *cursor) jump(to uint32) {
	maps.DeleteFunc(c.ahead, func(id uint32, _ struct{}) bool { return isBefore(id, to) })
	c.at = to
	c.advance()
}

func (c *cursor) advance() {
	for _, ok := c.ahead[c.at]; ok; _, ok = c.ahead[c.at] {
		delete(c.ahead, c.at)
		c.at = nextID(c.at)
	}
}

// digestOf summarises a scope from the last status of each entity, of which there
// is at least one.
func digestOf(scope uint16, statuses map[uint32]Status) digestFrame {
	f := digestFrame{scope: scope, processed: uint64(len(statuses))}
	level := make([][sha256.Size]byte, 0, len(statuses))
	for _, id := range slices.Sorted(maps.Keys(statuses)) {
		switch statuses[id] {
		case Complete:
			f.succeeded++
		case Failed, Abandoned:
			f.failed++
		case Deferred:
			f.deferred++
		}
		level = append(level, sha256.Sum256(append(binary.BigEndian.AppendUint32(nil, id), byte(statuses[id]))))
	}
	for len(level) > 1 {
		above := level[:0]
		for pair := range slices.Chunk(level, 2) {
			if len(pair) == 1 {
				above = append(above, pair[0])
			} else {
				above = append(above, sha256.Sum256(slices.Concat(pair[0][:], pair[1][:])))
			}
		}
		level = above
	}
	f.root = level[0]
	return f
}
