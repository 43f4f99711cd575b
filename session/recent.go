package session

import (
	"bytes"
	"sync"

	"github.com/ipfs/go-cid"
)

// recentBytes is enough for the leaves under the headers of a many-file model.
const recentBytes = 16 << 20

// recent keeps the leaves that a session last read through ReadAt. A parser
// reads one leaf many times, and the leaf that ends a header may begin a tensor.
type recent struct {
	mu     sync.Mutex
	blocks map[cid.Cid][]byte
	order  []cid.Cid
	size   int
}

func (r *recent) get(c cid.Cid) ([]byte, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	block, ok := r.blocks[c]
	return block, ok
}

func (r *recent) put(c cid.Cid, block []byte) {
	const overhead = 256 // of an entry, so that tiny blocks are bounded too
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, ok := r.blocks[c]; ok {
		return
	}
	if r.blocks == nil {
		r.blocks = make(map[cid.Cid][]byte)
	}
	r.blocks[c], r.order = bytes.Clone(block), append(r.order, c)
	for r.size += len(block) + overhead; r.size > recentBytes; r.order = r.order[1:] {
		r.size -= len(r.blocks[r.order[0]]) + overhead
		delete(r.blocks, r.order[0])
	}
}

func (r *recent) clear() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.blocks, r.order, r.size = nil, nil, 0
}
