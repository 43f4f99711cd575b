package provider

import (
	"errors"
	"io"
	"time"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/blockstore"
	"github.com/tensorswap/tswap/internal/wire"
)

// throttleMemory is how long a peer counts as slowed by its limit after the
// limit last made it wait.
const throttleMemory = 5 * time.Second

func (q *queue) Next(wait bool) (wire.Reply, bool) {
	for {
		short, w, ok := q.pop(false)
		if !ok {
			q.releaseReader()
			short, w, ok = q.pop(wait)
		}
		if !ok || w == nil {
			return short, ok
		}
		if !q.reserve() {
			return wire.Reply{}, false
		}
		data, err := q.read(w.CID)
		if err == nil {
			q.noteExempt(w.CID, len(data))
			r := wire.Reply{Kind: wire.ReplyBlock, CID: w.CID, Data: data}
			if w.Base.Defined() {
				if base, err := q.p.cfg.Store.Read(w.Base, wire.Alloc); err == nil {
					r.Base = w.Base
					r.BaseData = base
				}
			}
			return r, true
		}
		q.unreserve()
		if !errors.Is(err, blockstore.ErrNotFound) || errors.Is(err, blockstore.ErrCorrupt) {
			q.p.cfg.Log.Warn("cannot serve a block", "cid", w.CID, "err", err)
		}
		if w.DontHave {
			return wire.Reply{Kind: wire.ReplyDontHave, CID: w.CID}, true
		}
	}
}

func (q *queue) read(c cid.Cid) ([]byte, error) {
	// The reader spares short blocks the opening of their file. It runs one read at a time, so
	// a goroutine that finds it in use does without.
	if q.reader == nil || !q.reading.TryLock() {
		return q.p.cfg.Store.Read(c, wire.Alloc)
	}
	data, err := q.reader.Read(c, wire.Alloc)
	q.reading.Unlock()
	if q.ctx.Err() != nil { // Close may have come first, and Next may not be called again
		q.releaseReader()
	}
	return data, err
}

// releaseReader closes the reader's file, unless a read is under way. That one's goroutine
// will be back.
func (q *queue) releaseReader() {
	if q.reader != nil && q.reading.TryLock() {
		q.reader.Release()
		q.reading.Unlock()
	}
}

// pop returns a short reply or else the want to serve next.
func (q *queue) pop(wait bool) (wire.Reply, *want, bool) {
	q.p.mu.Lock()
	defer q.p.mu.Unlock()
	for !q.closed {
		if len(q.shortReplies) > 0 {
			short := q.shortReplies[0]
			q.shortReplies = q.shortReplies[1:]
			q.room.Broadcast()
			return short, nil, true
		}
		if news := q.news(); news != nil {
			return wire.Reply{Kind: wire.ReplyNews, News: news}, nil, true
		}
		if c, _, ok := q.ready.Peek(time.Now()); ok && !q.hold {
			w := q.tensors.firstNeeded(q.wants[c])
			q.drop(w.CID)
			return wire.Reply{}, w, true
		}
		if !wait {
			break
		}
		q.work.Wait()
	}
	return wire.Reply{}, nil, false
}

// reserve waits until the queue may hold one more block in memory. It reports false if
// the queue has closed.
func (q *queue) reserve() bool {
	if err := q.account.held.Acquire(q.ctx, 1); err != nil {
		return false
	}
	if err := q.p.held.Acquire(q.ctx, 1); err != nil {
		q.account.held.Release(1)
		return false
	}
	return true
}

func (q *queue) unreserve() {
	q.p.held.Release(1)
	q.account.held.Release(1)
}

func (q *queue) Done(r wire.Reply, sent bool) {
	if r.Kind != wire.ReplyBlock {
		return
	}
	if sent {
		q.p.blocksSent.Add(1)
		q.p.bytesSent.Add(int64(len(r.Data)))
		q.p.cfg.Peers.Sent(q.account.id, len(r.Data), time.Now())
	}
	if !r.Kept {
		wire.Free(r.Data)
	}
	wire.Free(r.BaseData)
	q.unreserve()
}

func (q *queue) Meter(w io.Writer) io.Writer {
	if q.account.limit == nil && q.p.upload == nil {
		return w
	}
	return &limitedWriter{q, w}
}

// limitedWriter writes under the peer's limit and the node's.
type limitedWriter struct {
	q *queue
	w io.Writer
}

func (l *limitedWriter) Write(b []byte) (int, error) {
	written := 0
	for written < len(b) {
		n := l.q.p.upload.Slice(len(b) - written)
		exempt := l.q.account.spendExempt(n)
		if !exempt {
			n = l.q.account.limit.Slice(n)
		}
		if err := l.q.waitForTokens(n, exempt); err != nil {
			return written, err
		}
		n, err := l.w.Write(b[written : written+n])
		written += n
		if err != nil {
			return written, err
		}
	}
	return written, nil
}

// noteExempt lets the bytes of an exempt block pass the peer's limit. Any other block takes
// back what is left, such as what compression saved.
func (q *queue) noteExempt(c cid.Cid, size int) {
	const framing = 4 << 10 // of its pieces, with room to spare
	switch {
	case q.account.limit == nil || q.p.cfg.Exempt == nil:
	case q.p.cfg.Exempt(c):
		q.account.exempt.Add(int64(size + framing))
	default:
		q.account.exempt.Store(0)
	}
}

// spendExempt reports whether n bytes may pass the peer's limit, and if so counts them.
func (a *account) spendExempt(n int) bool {
	for {
		left := a.exempt.Load()
		if left < int64(n) {
			return false
		}
		if a.exempt.CompareAndSwap(left, left-int64(n)) {
			return true
		}
	}
}

// waitForTokens waits until n bytes may go to the peer.
func (q *queue) waitForTokens(n int, exempt bool) error {
	a := q.account
	limit := a.limit
	if exempt {
		limit = nil
	}
	if err := a.turn.Acquire(q.ctx, 1); err != nil {
		return err
	}
	defer a.turn.Release(1)
	waited, err := limit.Wait(q.ctx, n)
	if err != nil {
		return err
	}
	if waited > 0 {
		q.reportThrottled()
	}
	_, err = q.p.upload.Wait(q.ctx, n)
	return err
}

// reportThrottled tells the peer and the operator when the peer's own limit starts to
// slow it. Neither could otherwise tell that from a slow link.
func (q *queue) reportThrottled() {
	q.p.mu.Lock()
	a := q.account
	fresh := time.Since(a.throttled) > throttleMemory
	a.throttled = time.Now()
	if fresh {
		q.addShortReply(wire.Reply{Kind: wire.ReplyThrottled, Rate: a.rate})
	}
	q.p.mu.Unlock()
	if fresh {
		q.p.cfg.Log.Info("the limit for strangers is slowing a peer; name it with --peer, or raise stranger_limit",
			"peer", a.id, "bytes_per_second", a.rate)
	}
}
