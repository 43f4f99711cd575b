package dag

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"

	"github.com/multiformats/go-multihash"
	"github.com/spaolacci/murmur3"
)

// The fan-outs that UnixFS allows a shard; kubo writes 256.
const (
	minFanout = 8
	maxFanout = 1024
)

// splitSlots moves the hexadecimal prefix of each link's name into n.slots. The
// prefixes must agree with the shard's bit field, so that readers which go by
// either see the same folder.
func (n *Node) splitSlots(h header) error {
	if h.hashType != multihash.MURMUR3X64_64 {
		return fmt.Errorf("its names are hashed with 0x%x, not murmur3", h.hashType)
	}
	if h.fanout < minFanout || h.fanout > maxFanout || bits.OnesCount64(h.fanout) != 1 {
		return fmt.Errorf("its fan-out is %d, not a power of two from %d to %d", h.fanout, minFanout, maxFanout)
	}
	set := 0
	for _, b := range h.data {
		set += bits.OnesCount8(b)
	}
	mismatch := errors.New("its links do not match its bit field")
	if set != len(n.Links) || uint64(len(h.data)) > h.fanout/8 {
		return mismatch
	}
	n.slotBits = bits.TrailingZeros64(h.fanout)
	n.slots = make([]uint16, len(n.Links))
	digits := (n.slotBits + 3) / 4
	for i := range n.Links {
		l := &n.Links[i]
		if len(l.Name) < digits {
			return fmt.Errorf("link %d has no slot in its name", i)
		}
		slot, err := strconv.ParseUint(l.Name[:digits], 16, n.slotBits)
		if err != nil || i > 0 && uint16(slot) <= n.slots[i-1] {
			return fmt.Errorf("link %d has a bad slot, %q", i, l.Name[:digits])
		}
		if at := len(h.data) - 1 - int(slot/8); at < 0 || h.data[at]>>(slot%8)&1 == 0 {
			return mismatch
		}
		n.slots[i] = uint16(slot)
		l.Name = l.Name[digits:]
		l.Shard = l.Name == ""
	}
	return nil
}

// Find looks name up in a Dir, or in a Shard that lies depth shards below its
// folder's first. When the link's Shard is set, the search goes on in that
// block at depth+1.
func (n *Node) Find(name string, depth int) (Link, bool) {
	switch n.Kind {
	case Dir:
		if i := slices.IndexFunc(n.Links, func(l Link) bool { return l.Name == name }); i >= 0 {
			return n.Links[i], true
		}
	case Shard:
		if n.slotBits == 0 || depth < 0 || depth >= 64/n.slotBits {
			break
		}
		hash := murmur3.New64()
		_, _ = hash.Write([]byte(name)) // a hash never fails
		slot := hash.Sum64() << (depth * n.slotBits) >> (64 - n.slotBits)
		if i, ok := slices.BinarySearch(n.slots, uint16(slot)); ok && (n.Links[i].Shard || n.Links[i].Name == name) {
			return n.Links[i], true
		}
	}
	return Link{}, false
}
