package session

import (
	"slices"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

// lookup is a worker's job: to find a wanted block on this node.
type lookup struct {
	want    *want
	request *request
}

func (x *Exchange) nextLookup() (lookup, bool) {
	w, _, ok := x.lookupQueue.Peek(x.now)
	if !ok {
		return lookup{}, false
	}
	return lookup{w, w.interests[0].requests[0]}, true
}

func (x *Exchange) lookupTaken(w *want) {
	x.lookupQueue.Remove(w)
	x.looking = append(x.looking, w)
	x.lookupOrder++
}

// runLookup runs on a worker. It delivers the block if this node has it, and otherwise
// has the want queued for peers.
func (x *Exchange) runLookup(l lookup) {
	var buffers scratch
	var block []byte
	var looked, found bool
	l.request.s.unlessEnded(func() {
		block, found = l.request.findLocally(buffers.alloc)
		looked = true
	})
	w := l.want
	if !found {
		buffers.free()
		x.post(func() {
			switch {
			case w.state != looking:
			case looked:
				w.setState(missed)
			default:
				// The session that was to look has ended. Another may share the want.
				x.looking = slices.DeleteFunc(x.looking, func(other *want) bool { return other == w })
				x.lookupQueue.Push(w, w.interests[0].urgency, x.lookupOrder, x.now)
				if in := w.interestOf(l.request.s); in != nil {
					x.release(w, in)
				}
			}
			x.queueMissed()
		})
		return
	}
	requests := query(x, func() []*request {
		defer x.queueMissed()
		if w.state != looking {
			return nil
		}
		return x.beginDelivery(w, func(s *Session) {
			s.stats.BlocksReused++
			s.stats.BytesReused += int64(len(block))
		})
	})
	x.deliver(delivery{w, requests, block, buffers})
}

// knownMissing reports whether findLocally is known to find nothing. It never waits.
func (req *request) knownMissing() bool {
	if req.rebuild != nil || !req.s.store.Lacks(req.cid) {
		return false
	}
	_, recent := req.s.recent.get(req.cid)
	return !recent
}

// findLocally returns the verified block from an earlier run's output, the session's
// recent blocks or the store.
func (req *request) findLocally(alloc func(int) []byte) ([]byte, bool) {
	if req.rebuild != nil {
		if block := req.rebuild(alloc); block != nil {
			return block, true
		}
	}
	if block, ok := req.s.recent.get(req.cid); ok {
		return block, true
	}
	if !req.s.opts.Offline && req.s.store.Lacks(req.cid) {
		return nil, false
	}
	// Any failure of the store counts as a miss, since a peer may have a good copy.
	block, err := req.s.store.Read(req.cid, alloc)
	return block, err == nil && dag.Verify(req.cid, block)
}

// queueMissed queues the wants that were not found, in the order in which they
// were looked for, whichever worker finished first.
func (x *Exchange) queueMissed() {
	for len(x.looking) > 0 && x.looking[0].state != looking {
		if w := x.looking[0]; w.state == missed {
			w.setState(pending)
			x.enqueue(w)
		}
		x.looking = x.looking[1:]
	}
}

// scratch hands out pooled buffers, and frees them together.
type scratch [][]byte

func (s *scratch) alloc(n int) []byte {
	b := wire.Alloc(n)
	*s = append(*s, b)
	return b
}

func (s *scratch) free() {
	for _, b := range *s {
		wire.Free(b)
	}
	*s = nil
}
