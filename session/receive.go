package session

import (
	"errors"
	"io"
	"slices"
	"sync/atomic"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/content/codec"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

// Receiver returns the side of the exchange that the wires talk to.
func (x *Exchange) Receiver() wire.Receiver { return receiver{x} }

type receiver struct{ x *Exchange }

// arrival is a block from a peer, not yet decoded or verified.
type arrival struct {
	from peer.ID
	wire.Block
}

func (r receiver) Meter(from peer.ID, stream io.Reader) io.Reader {
	return r.x.download.Reader(r.x.ctx, &countingReader{r.x, from, stream})
}

// countingReader adds the bytes that it reads to a peer's traffic.
type countingReader struct {
	x    *Exchange
	from peer.ID
	r    io.Reader
}

func (c *countingReader) Read(b []byte) (int, error) {
	n, err := c.r.Read(b)
	if total, ok := c.x.traffic.Load(c.from); ok {
		total.(*atomic.Int64).Add(int64(n))
	}
	return n, err
}

func (r receiver) Block(from peer.ID, b wire.Block) {
	if _, known := r.x.traffic.Load(from); known {
		r.x.inbox.put(arrival{from, b})
	} else {
		wire.Free(b.Data)
	}
}

// withRemote runs f on the loop if the peer is one that the exchange knows.
func (r receiver) withRemote(id peer.ID, f func(*remote)) {
	r.x.post(func() {
		if remote := r.x.byID[id]; remote != nil {
			f(remote)
		}
	})
}

func (r receiver) Presence(from peer.ID, c cid.Cid, have bool) {
	r.withRemote(from, func(remote *remote) { r.x.presence(remote, dag.Multihash(c), have) })
}

func (r receiver) News(from peer.ID, n wire.News) {
	if introduced := r.x.cfg.Introduced; introduced != nil {
		for i, info := range n.Peers {
			n.Peers[i] = introduced(from, info)
		}
	}
	r.withRemote(from, func(remote *remote) { r.x.takeNews(remote, n) })
}

func (r receiver) Throttled(from peer.ID, rate int64) {
	r.withRemote(from, func(remote *remote) { remote.throttled = rate })
}

func (r receiver) Broken(from peer.ID, l wire.Link, err error) {
	r.withRemote(from, func(remote *remote) { r.x.broken(remote, l, err) })
}

// presence takes a peer's word that it has, or lacks, a block.
func (x *Exchange) presence(r *remote, key string, have bool) {
	w := x.wants[key]
	if have {
		x.probeAnswered(r, key)
		// A peer that alternates between Have and DontHave must not keep the want from
		// others, so Have cancels a refusal only before the first retry.
		if w != nil && w.queued() && w.attempts == 0 && slices.Contains(w.refusedBy, r) {
			w.refusedBy = slices.DeleteFunc(w.refusedBy, func(other *remote) bool { return other == r })
			w.attempts++
			x.enqueue(w)
		}
		return
	}
	if a := r.inFlight[w]; a != nil {
		x.answered(a, 0)
		x.refused(w, r)
	}
}

// receive runs on a worker. It decodes and verifies a batch, and delivers it.
func (x *Exchange) receive(batch []arrival) {
	deliveries := make([]delivery, len(batch))
	claims := make([]dag.Claim, len(batch))
	for i, a := range batch {
		p := &deliveries[i]
		p.buffers = scratch{a.Data}
		claims[i] = dag.Claim{CID: a.CID, Prefix: a.Prefix}
		p.block, claims[i].Err = x.decode(a, &p.buffers)
		claims[i].Block = p.block
	}
	dag.Settle(claims)
	taken := x.call(func() {
		for i, a := range batch {
			x.inbox.unprocessed.Add(-1)
			switch r, err := x.byID[a.from], claims[i].Err; {
			case r == nil:
			case err == nil:
				deliveries[i].want, deliveries[i].requests = x.arrived(r, a, claims[i].Multihash)
			case errors.Is(err, errNoBase):
				x.askWithoutBase(r, dag.Multihash(a.CID))
			default:
				x.banCorrupt(r, "sent a corrupt block: "+err.Error())
			}
		}
	})
	// If the exchange has closed, the loop may still be writing to the deliveries.
	if taken {
		x.deliver(deliveries...)
	}
}

// errNoBase is a delta that cannot be used, whose want is then asked for whole.
var errNoBase = errors.New("the delta's base is not at hand")

// decode returns a block's plain bytes.
func (x *Exchange) decode(a arrival, buffers *scratch) ([]byte, error) {
	if a.Encoding == 0 {
		if a.Data == nil {
			return []byte{}, nil
		}
		return a.Data, nil
	}
	var base []byte
	if codec.Encoding(a.Encoding).NeedsBase() {
		base = x.readBase(a, buffers)
		if base == nil {
			return nil, errNoBase
		}
	}
	block := buffers.alloc(a.Size)
	return block, codec.Decode(block, codec.Encoding(a.Encoding), a.Data, base)
}

// readBase returns the base of a delta, or nil. It reads only a base that was offered to
// this peer for this block: otherwise a peer could use deltas to learn what the node
// holds.
func (x *Exchange) readBase(a arrival, buffers *scratch) (base []byte) {
	s := query(x, func() *Session {
		w := x.wants[dag.Multihash(a.CID)]
		if r := x.byID[a.from]; r != nil && r.inFlight[w] != nil && a.Base.Defined() {
			for _, in := range w.interests {
				if in.base == a.Base {
					return in.s
				}
			}
		}
		return nil
	})
	if s != nil {
		s.unlessEnded(func() {
			// A bad base would make an honest peer's delta look corrupt.
			if block, err := s.store.Read(a.Base, buffers.alloc); err == nil && dag.Verify(a.Base, block) {
				base = block
			}
		})
	}
	return base
}

// askWithoutBase queues a want again, for the whole block, after a delta that was of no
// use.
func (x *Exchange) askWithoutBase(r *remote, key string) {
	w := x.wants[key]
	a := r.inFlight[w]
	if a == nil {
		return
	}
	for _, in := range w.interests {
		in.base = cid.Undef
	}
	if !a.base.Defined() {
		x.banCorrupt(r, "sent a delta that was not asked for")
		return
	}
	x.answered(a, 0)
	x.requeue(w)
}

// arrived takes a verified block from a peer. If it is wanted, it returns the
// requests that the caller must deliver it to.
func (x *Exchange) arrived(r *remote, a arrival, key string) (*want, []*request) {
	probed := x.probeAnswered(r, key)
	w := x.wants[key]
	x.tally.arrived(a.Block, w == nil || w.state == delivering)
	if w == nil || w.state == delivering {
		if s := r.history.get(key); s != nil {
			s.stats.WireBytes += int64(a.WireSize)
			s.stats.DuplicateBytes += int64(a.Size)
		} else if !probed && !a.CID.Defined() && len(r.inFlight) > 0 && x.now.After(x.cfg.ExcuseStraysUntil) {
			// Bitswap does not name its blocks, so this is how a corrupt one looks.
			x.banCorrupt(r, "sent a corrupt block: the bytes hash to nothing that was asked for")
		}
		return nil, nil
	}
	sent := r.inFlight[w]
	if sent != nil {
		x.tally.took(x.now.Sub(sent.at))
		x.answered(sent, a.Size)
	}
	x.cfg.Peers.Success(r.id, a.Size, x.now)
	r.status = x.cfg.Peers.Status(r.id, x.now)
	return w, x.beginDelivery(w, func(s *Session) {
		s.countReceived(r, a.Block, sent)
		x.emit(Event{Kind: BlockReceived, Session: s.id, CID: w.cid, Size: a.Size})
	})
}

// beginDelivery stops looking for w and calls count for each of its sessions. It returns
// the requests that the caller must deliver the block to.
func (x *Exchange) beginDelivery(w *want, count func(*Session)) []*request {
	x.withdraw(w)
	for _, in := range w.interests {
		in.counted = true
		in.s.progressAt = x.now
		count(in.s)
	}
	return x.undelivered(w, 0)
}

// undelivered returns the requests of w that no handler has had yet. When there
// are none, w is complete.
func (x *Exchange) undelivered(w *want, size int) (requests []*request) {
	for _, in := range w.interests {
		if !in.counted {
			in.counted = true
			in.s.stats.BlocksReused++
			in.s.stats.BytesReused += int64(size)
		}
		for _, req := range in.requests {
			if req.tensor != nil {
				req.tensor.Chunks[req.chunk].Received = true
			}
		}
		requests = append(requests, in.requests...)
		in.requests = nil
	}
	if len(requests) == 0 {
		for _, in := range w.interests {
			in.s.progressAt = x.now
			if in.s.swarm.fetch != nil {
				in.s.swarm.fetch.Have(w.cid)
			}
		}
		x.forget(w)
	}
	return requests
}

// delivery is a verified block, and the requests that are to have it.
type delivery struct {
	want     *want
	requests []*request
	block    []byte
	buffers  scratch // that block lies in
}

// deliver runs off the loop. It hands each block to its requests, and then to any that
// were submitted meanwhile. It frees the buffers itself, so that the worker can move on
// without waiting for the loop to name those late requests.
func (x *Exchange) deliver(deliveries ...delivery) {
	writeAhead(deliveries)
	for _, p := range deliveries {
		for _, req := range p.requests {
			req.s.unlessEnded(func() {
				if err := req.handle(p.block); err != nil {
					req.s.cancel(err)
				}
			})
		}
	}
	x.post(func() {
		for _, p := range deliveries {
			if len(p.requests) > 0 {
				p.requests = x.undelivered(p.want, len(p.block))
			}
			if len(p.requests) > 0 {
				x.running.Go(func() { x.deliver(p) })
			} else {
				p.buffers.free()
			}
		}
	})
}
