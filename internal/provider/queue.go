package provider

import (
	"context"
	"sync"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

// maxShortReplies bounds the replies other than blocks that wait for a peer. Past it,
// the peer's wants are not read until it reads its answers.
const maxShortReplies = 2048

// queue implements wire.Queue. A want is either ready, with its block here, or
// lingering: kept until its block is stored.
type queue struct {
	p       *Provider
	account *account
	ctx     context.Context
	cancel  context.CancelFunc
	// unmetered is set if what the peer is sent uses up neither an uplink nor a limit.
	unmetered bool
	// reader is nil unless the store has one. It is released whenever the queue runs dry.
	reader *blockstore.Reader

	// The rest is guarded by p.mu.
	work, room   *sync.Cond
	closed       bool
	hold         bool
	wants        map[cid.Cid]*want
	ready        scheduler.Queue[cid.Cid]
	lingering    map[cid.Cid]struct{}
	arrivals     uint64
	shortReplies []wire.Reply
	tensors      tensors
	joins        map[cid.Cid]*join
}

type want struct {
	wire.Request
	arrival uint64
	tensor  *tensor
}

func newQueue(p *Provider, a *account) *queue {
	q := &queue{
		p: p, account: a,
		work: sync.NewCond(&p.mu), room: sync.NewCond(&p.mu),
		wants:     make(map[cid.Cid]*want),
		lingering: make(map[cid.Cid]struct{}),
		joins:     make(map[cid.Cid]*join),
	}
	q.ctx, q.cancel = context.WithCancel(context.Background())
	if store, ok := p.cfg.Store.(*blockstore.Store); ok {
		q.reader = store.Reader()
	}
	return q
}

func (q *queue) Want(r wire.Request) bool {
	have := !r.Linger && !r.Probe && q.probablyHas(r.CID) || q.has(r.CID)
	if !q.admit(r, have) {
		return false
	}
	// The block may have been stored after the lookup, but before the want began to
	// linger.
	if !have && r.Linger && q.has(r.CID) {
		q.p.Stored(r.CID)
	}
	return true
}

// probablyHas reports whether to skip the lookup of c when its want arrives, which is
// worth it when the store probably has it and many wants are ahead. A block that is
// missing after all is refused when it is read.
func (q *queue) probablyHas(c cid.Cid) bool {
	const many = 16
	store, guesses := q.p.cfg.Store.(interface{ Likely(cid.Cid) bool })
	q.p.mu.Lock()
	busy := q.ready.Len() >= many
	q.p.mu.Unlock()
	return busy && guesses && dag.Check(c) == nil && store.Likely(c)
}

func (q *queue) has(c cid.Cid) bool {
	if dag.Check(c) != nil {
		return false
	}
	have, err := q.p.cfg.Store.Has(q.ctx, c)
	return have && err == nil
}

// admit answers or queues a want. It reports false if there was no room for it.
func (q *queue) admit(r wire.Request, have bool) bool {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	for len(q.shortReplies) >= maxShortReplies && !q.closed {
		q.room.Wait()
	}
	if old := q.wants[r.CID]; old != nil && !old.Probe {
		r.Probe = false // a probe does not replace a want for the block itself
	}
	switch {
	case have && r.Probe:
		q.drop(r.CID)
		q.addShortReply(wire.Reply{Kind: wire.ReplyHave, CID: r.CID})
		return true
	case !have && r.DontHave:
		q.addShortReply(wire.Reply{Kind: wire.ReplyDontHave, CID: r.CID})
	}
	if !have && !r.Linger {
		q.drop(r.CID)
		return true
	}

	w := &want{Request: r}
	if old := q.wants[r.CID]; old != nil {
		w.arrival = old.arrival
		q.drop(r.CID)
	} else {
		q.arrivals++
		w.arrival = q.arrivals
	}
	if !have {
		r.Patience = 0
	}
	if !q.makeRoom(r.Patience) {
		if have || !r.DontHave {
			q.addShortReply(wire.Reply{Kind: wire.ReplyDontHave, CID: r.CID})
		}
		return false
	}
	q.drop(r.CID) // another stream of the peer may have asked while this one waited
	q.wants[r.CID] = w
	q.account.wants++
	if have {
		q.enqueue(w)
	} else {
		q.linger(r.CID)
	}
	return true
}

// makeRoom reports whether the peer may have one more want, giving up one that
// lingers if need be.
func (q *queue) makeRoom(patience time.Duration) bool {
	full := func() bool { return q.account.wants >= wire.MaxWants }
	for c := range q.lingering {
		if !full() {
			break
		}
		q.drop(c)
	}
	if full() && patience > 0 {
		expired := false
		timer := time.AfterFunc(patience, func() {
			q.p.mu.Lock()
			defer q.p.mu.Unlock()
			expired = true
			q.room.Broadcast()
		})
		defer timer.Stop()
		for full() && !expired && !q.closed {
			q.room.Wait()
		}
	}
	return !full() && !q.closed
}

func (q *queue) enqueue(w *want) {
	q.ready.Push(w.CID, q.tensors.attach(w), w.arrival, time.Now())
	q.work.Signal()
}

func (q *queue) linger(c cid.Cid) {
	q.lingering[c] = struct{}{}
	key := string(c.Hash())
	if q.p.lingering[key] == nil {
		q.p.lingering[key] = make(map[*queue]cid.Cid)
	}
	q.p.lingering[key][q] = c
}

func (q *queue) stopLingering(c cid.Cid) {
	if _, ok := q.lingering[c]; !ok {
		return
	}
	delete(q.lingering, c)
	key := string(c.Hash())
	delete(q.p.lingering[key], q)
	if len(q.p.lingering[key]) == 0 {
		delete(q.p.lingering, key)
	}
}

// found answers a lingering want whose block has turned up.
func (q *queue) found(c cid.Cid) {
	w := q.wants[c]
	if w.Probe {
		q.drop(c)
		q.addShortReply(wire.Reply{Kind: wire.ReplyHave, CID: c})
		return
	}
	q.stopLingering(c)
	q.enqueue(w)
}

func (q *queue) drop(c cid.Cid) {
	w := q.wants[c]
	if w == nil {
		return
	}
	delete(q.wants, c)
	q.ready.Remove(c)
	q.stopLingering(c)
	q.tensors.detach(w)
	q.account.wants--
	q.room.Broadcast()
}

// addShortReply queues a reply that goes ahead of all blocks.
func (q *queue) addShortReply(r wire.Reply) {
	if !q.closed {
		q.shortReplies = append(q.shortReplies, r)
		q.work.Signal()
	}
}

func (q *queue) Cancel(c cid.Cid) {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	q.drop(c)
}

func (q *queue) Clear() {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	for c := range q.wants {
		q.drop(c)
	}
}

func (q *queue) Hold(hold bool) {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	q.hold = hold
	q.work.Broadcast()
}

func (q *queue) Close() {
	q.cancel()
	q.releaseReader()
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	if q.closed {
		return
	}
	q.closed = true
	q.shortReplies = nil
	for c := range q.wants {
		q.drop(c)
	}
	for root := range q.joins {
		q.leave(root)
	}
	q.account.described -= q.tensors.size
	q.account.queues--
	if q.account.queues == 0 {
		delete(q.p.accounts, q.account.id)
	}
	q.work.Broadcast()
	q.room.Broadcast()
}
