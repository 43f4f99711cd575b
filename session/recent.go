package session

import (
	"bytes"
	"sync"

	"github.com/ipfs/go-cid"
)

// recentBytes is enough for the leaves under the headers of a many-file model.
const recentBytes = 16 << 20

// recentBlocks keeps the leaves that a session last read through ReadAt. A parser
// reads one leaf many times, and the leaf that ends a header may begin a tensor.
type recentBlocks struct {
	mu     sync.Mutex
	blocks map[cid.Cid][]byte
	order  []cid.Cid
	size   int
}

func (r *recentBlocks) get(c cid.Cid) ([]byte, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	block, ok := r.blocks[c]
	return block, ok
}

func (r *recentBlocks) put(c cid.Cid, block []byte) {
	const overhead = 256 // of an entry, so that tiny blocks are bounded too
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, ok := r.blocks[c]; ok {
		return
	}
	if r.blocks == nil {
		r.blocks = make(map[cid.Cid][]byte)
	}
	r.blocks[c] = bytes.Clone(block)
	r.order = append(r.order, c)
	r.size += len(block) + overhead
	for r.size > recentBytes {
		oldest := r.order[0]
		r.order = r.order[1:]
		r.size -= len(r.blocks[oldest]) + overhead
		delete(r.blocks, oldest)
	}
}

func (r *recentBlocks) clear() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.blocks = nil
	r.order = nil
	r.size = 0
}
