package session

import "github.com/tensorswap/tswap/internal/wire"

// maxJoined is the longest leaf that is cheaper to copy than to write by itself.
const maxJoined = 32 << 10

// writeAhead gives each run of short neighbouring leaves to its sink in one piece.
func writeAhead(parcels []parcel) {
	for len(parcels) > 1 {
		n, size := 0, 0
		for first := parcels[0].joinable(); first != nil && n < len(parcels); n++ {
			req := parcels[n].joinable()
			if req == nil || req.sink != first.sink || req.offset != first.offset+int64(size) {
				break
			}
			size += req.size
		}
		if n > 1 {
			writeRun(parcels[:n], size)
		}
		parcels = parcels[max(n, 1):]
	}
}

// joinable returns the request for which p's block may be written ahead, or nil. A
// block of another size than its parent gave is left for the handler to refuse.
func (p *parcel) joinable() *request {
	if len(p.requests) == 0 || p.requests[0].sink == nil || len(p.block) != p.requests[0].size || len(p.block) > maxJoined {
		return nil
	}
	return p.requests[0]
}

func writeRun(run []parcel, size int) {
	joined := wire.Alloc(size)[:0]
	defer wire.Free(joined)
	for _, p := range run {
		joined = append(joined, p.block...)
	}
	first := run[0].requests[0]
	first.s.guarded(func() {
		if err := first.sink.writeAhead(joined, first.offset); err != nil {
			first.s.cancel(err)
			return
		}
		for _, p := range run {
			p.requests[0].inPlace = true
		}
	})
}
