package bitswap

import (
	"cmp"
	"hash/maphash"
	"slices"
	"sync"

	pb "github.com/ipfs/boxo/bitswap/message/pb"
	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
)

const (
	// countdownFloor is the least priority that is taken for a serial number.
	// Boxo counts its wants down from MaxInt32.
	countdownFloor = 1 << 30
	// maxPlaces bounds the links remembered in one generation, and from one block.
	// It is twice what a node of a file holds.
	maxPlaces = 2048
)

var placeSeed = maphash.MakeSeed()

// linkOrder remembers the order of the links in the blocks last sent to a peer.
//
// Kubo reads a file from the start and asks for a node's children ten at a time,
// but numbers each ten in the order of a Go map. Served as numbered, the block
// that its reader waits for is as likely to come last as first.
type linkOrder struct {
	mu   sync.Mutex
	next uint64
	// The keys are hashes of CIDs. A collision only misplaces a want.
	recent, older map[uint64]uint64
}

// sending notes the links of a block that is about to be sent.
func (o *linkOrder) sending(c cid.Cid, data []byte) {
	if c.Type() != cid.DagProtobuf {
		return
	}
	links, _ := dag.Links(c, data) // a malformed block has no order to offer
	links = links[:min(len(links), maxPlaces)]
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.recent == nil || len(o.recent)+len(links) > maxPlaces {
		o.recent, o.older = make(map[uint64]uint64, len(links)), o.recent
	}
	// Backwards, so that a link that repeats has its first place.
	for i, link := range slices.Backward(links) {
		o.recent[maphash.String(placeSeed, link.CID.KeyString())] = o.next + uint64(i)
	}
	o.next += uint64(len(links))
}

// restore reassigns the serial numbers among one message's wants, so that they follow
// link order. Other priorities, and wants that are not remembered, stay as they are.
func (o *linkOrder) restore(entries []*pb.Message_Wantlist_Entry) {
	type placed struct {
		entry *pb.Message_Wantlist_Entry
		place uint64
	}
	var (
		wants   []placed
		numbers []int32
	)
	for _, e := range entries {
		if e.GetCancel() || e.GetPriority() < countdownFloor {
			continue
		}
		if place, ok := o.place(e.GetBlock()); ok {
			wants = append(wants, placed{e, place})
			numbers = append(numbers, e.GetPriority())
		}
	}
	slices.SortFunc(wants, func(a, b placed) int { return cmp.Compare(b.place, a.place) })
	slices.Sort(numbers)
	for i, w := range wants {
		w.entry.Priority = numbers[i]
	}
}

func (o *linkOrder) place(c []byte) (uint64, bool) {
	key := maphash.Bytes(placeSeed, c)
	o.mu.Lock()
	defer o.mu.Unlock()
	place, ok := o.recent[key]
	if !ok {
		place, ok = o.older[key]
	}
	return place, ok
}
