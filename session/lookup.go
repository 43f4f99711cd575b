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
	w, _, ok := x.unlooked.Peek(x.now)
	if !ok {
		return lookup{}, false
	}
	return lookup{w, w.interests[0].requests[0]}, true
}

func (x *Exchange) lookupTaken(w *want) {
	x.unlooked.Remove(w)
	x.looking = append(x.looking, w)
	x.lookOrder++
}

// look runs on a worker.
func (x *Exchange) look(l lookup) {
	var buffers scratch
	var block []byte
	var looked, found bool
	l.request.s.guarded(func() {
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
				w.become(missed)
			default:
				// The session that was to look has ended. Another may share the want.
				x.looking = slices.DeleteFunc(x.looking, func(other *want) bool { return other == w })
				x.unlooked.Push(w, w.interests[0].urgency, x.lookOrder, x.now)
				if in := w.interestOf(l.request.s); in != nil {
					x.release(w, in)
				}
			}
			x.admitMissed()
		})
		return
	}
	requests := ask(x, func() []*request {
		defer x.admitMissed()
		if w.state != looking {
			return nil
		}
		return x.claim(w, func(s *Session) {
			s.stats.BlocksReused++
			s.stats.BytesReused += int64(len(block))
		})
	})
	x.deliver(parcel{w, requests, block, buffers})
}

// surelyElsewhere reports whether findLocally is known to find nothing. It never waits.
func (req *request) surelyElsewhere() bool {
	if req.recover != nil || !req.s.store.Lacks(req.cid) {
		return false
	}
	_, recent := req.s.recent.get(req.cid)
	return !recent
}

func (req *request) findLocally(alloc func(int) []byte) ([]byte, bool) {
	if req.recover != nil {
		if block := req.recover(alloc); block != nil {
			return block, true
		}
	}
	if block, ok := req.s.recent.get(req.cid); ok {
		return block, true
	}
	if !req.s.opts.Offline && req.s.store.Lacks(req.cid) {
		return nil, false
	}
	// Whatever keeps the store from giving a good copy, a peer may have one.
	block, err := req.s.store.Read(req.cid, alloc)
	return block, err == nil && dag.Verify(req.cid, block)
}

// admitMissed queues the wants that were not found, in the order in which they
// were looked for, whichever worker finished first.
func (x *Exchange) admitMissed() {
	for len(x.looking) > 0 && x.looking[0].state != looking {
		if w := x.looking[0]; w.state == missed {
			w.become(pending)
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
