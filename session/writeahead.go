package session

import "github.com/tensorswap/tswap/internal/wire"

// maxJoined is the longest leaf that is cheaper to copy than to write by itself.
const maxJoined = 32 << 10

// writeAhead gives each run of short neighbouring leaves to its sink in one piece.
func writeAhead(deliveries []delivery) {
	for len(deliveries) > 1 {
		n := 0
		size := 0
		first := deliveries[0].joinable()
		for ; first != nil && n < len(deliveries); n++ {
			req := deliveries[n].joinable()
			if req == nil || req.sink != first.sink || req.offset != first.offset+int64(size) {
				break
			}
			size += req.size
		}
		if n > 1 {
			writeRun(deliveries[:n], size)
		}
		deliveries = deliveries[max(n, 1):]
	}
}

// joinable returns the request for which p's block may be written ahead, or nil. A
// block of another size than its parent gave is left for the handler to refuse.
func (p *delivery) joinable() *request {
	if len(p.requests) == 0 || p.requests[0].sink == nil || len(p.block) != p.requests[0].size || len(p.block) > maxJoined {
		return nil
	}
	return p.requests[0]
}

// writeRun joins adjacent blocks, of size bytes in all, and writes them.
func writeRun(run []delivery, size int) {
	joined := wire.Alloc(size)[:0]
	defer wire.Free(joined)
	for _, p := range run {
		joined = append(joined, p.block...)
	}
	first := run[0].requests[0]
	first.s.unlessEnded(func() {
		if err := first.sink.writeAhead(joined, first.offset); err != nil {
			first.s.cancel(err)
			return
		}
		for _, p := range run {
			p.requests[0].inPlace = true
		}
	})
}
