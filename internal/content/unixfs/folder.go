package unixfs

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/multiformats/go-multihash"
	"github.com/spaolacci/murmur3"
)

const (
	shardAbove = 256 << 10 // a folder that measures more than this is sharded
	fanout     = 256       // so a shard consumes one byte of a name's hash
	hashBytes  = 8
)

// Entry is a named member of a folder.
type Entry struct {
	Name string
	Link
}

// Folder builds a folder, sharded if kubo would shard it. It sorts entries.
func (p Params) Folder(entries []Entry, put Put) (Link, error) {
	slices.SortFunc(entries, func(a, b Entry) int { return strings.Compare(a.Name, b.Name) })
	var n node
	measure := 0
	for _, e := range entries {
		n.link(e.Name, e.Link)
		measure += len(e.Name) + e.CID.ByteLen()
	}
	n.data(appendVarint(nil, fsType, typeDir))
	if !p.legacy {
		measure = len(n.block)
	}
	if measure > shardAbove {
		return p.shard(entries, 0, put)
	}
	return p.store(n, 0, put)
}

func (p Params) shard(entries []Entry, depth int, put Put) (Link, error) {
	if depth == hashBytes {
		return Link{}, fmt.Errorf("the names %q and %q have the same hash, which a sharded folder cannot hold; rename one",
			entries[0].Name, entries[1].Name)
	}
	var slots [fanout][]Entry
	for _, e := range entries {
		hash := murmur3.New64()
		_, _ = hash.Write([]byte(e.Name)) // a hash never fails
		slot := byte(hash.Sum64() >> (8 * (hashBytes - 1 - depth)))
		slots[slot] = append(slots[slot], e)
	}
	var n node
	var used [fanout / 8]byte // one big-endian number
	for slot, members := range slots {
		if len(members) == 0 {
			continue
		}
		used[len(used)-1-slot/8] |= 1 << (slot % 8)
		e := members[0]
		if len(members) > 1 {
			below, err := p.shard(members, depth+1, put)
			if err != nil {
				return Link{}, err
			}
			e = Entry{Link: below}
		}
		n.link(fmt.Sprintf("%02X%s", slot, e.Name), e.Link)
	}
	data := appendBytes(appendVarint(nil, fsType, typeShard), fsData, bytes.TrimLeft(used[:], "\x00"))
	n.data(appendVarint(appendVarint(data, fsHashType, multihash.MURMUR3X64_64), fsFanout, fanout))
	return p.store(n, 0, put)
}
