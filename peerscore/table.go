package peerscore

import (
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
)

// maxRecords bounds a table, since anyone can make up identities. It is far
// above the connections that a node keeps.
const maxRecords = 8192

// Table holds a record for each peer. It is safe for concurrent use, and the
// zero value is an empty table.
type Table struct {
	mu      sync.Mutex
	records map[peer.ID]*record
}

// Status returns what is known of a peer.
func (t *Table) Status(id peer.ID, now time.Time) Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	if r := t.records[id]; r != nil {
		return r.status(now)
	}
	return newRecord().status(now)
}

// All returns the status of every peer on record.
func (t *Table) All(now time.Time) map[peer.ID]Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := make(map[peer.ID]Status, len(t.records))
	for id, r := range t.records {
		all[id] = r.status(now)
	}
	return all
}

// Dialing records the start of an attempt to connect.
func (t *Table) Dialing(id peer.ID, now time.Time) {
	t.update(id, now, func(r *record) { r.state = Connecting })
}

// Reached records a working connection, which ends a partition.
func (t *Table) Reached(id peer.ID, now time.Time) {
	t.update(id, now, func(r *record) {
		if r.unreachable >= partitionThreshold {
			r.recovered = now
		}
		r.state = Connected
		r.unreachable = 0
		r.nextDial = time.Time{}
	})
}

// Unreachable records a failed attempt to connect, and sets the next one.
func (t *Table) Unreachable(id peer.ID, why string, now time.Time) {
	t.update(id, now, func(r *record) {
		r.state = Disconnected
		r.lastError = why
		r.nextDial = now.Add(Backoff(r.unreachable, rand.Float64()))
		r.unreachable++
		if now.Sub(r.recovered) < recoveryGrace {
			r.unreachable = max(r.unreachable, partitionThreshold)
		}
		if r.unreachable >= partitionThreshold {
			r.nextDial = now.Add(probeInterval)
		}
	})
}

// Lost records the end of a connection. With a reason, it was not meant to
// end, and a peer that keeps dropping connections is dialed ever less often.
func (t *Table) Lost(id peer.ID, why string, now time.Time) {
	t.update(id, now, func(r *record) {
		r.state = Disconnected
		if why != "" {
			r.lastError = why
			r.nextDial = now.Add(Backoff(r.drops, rand.Float64()))
			r.drops++
		}
	})
}

// Redial makes the next dial due now, as when a user has just named the peer.
func (t *Table) Redial(id peer.ID, now time.Time) {
	t.update(id, now, func(r *record) {
		r.nextDial = time.Time{}
		r.unreachable = 0
		r.recovered = time.Time{}
	})
}

// Success records a verified block from a peer, and closes its breaker.
func (t *Table) Success(id peer.ID, size int, now time.Time) {
	t.update(id, now, func(r *record) {
		r.metrics.Received += int64(size)
		r.metrics.Reliability = blend(r.metrics.Reliability, 1)
		r.failures = 0
		r.drops = 0
		r.lastError = ""
	})
}

// Failure records a request that failed on a live connection. It may open the
// breaker or ban the peer.
func (t *Table) Failure(id peer.ID, why string, now time.Time) {
	t.update(id, now, func(r *record) { r.fail(why, now) })
}

// Corrupt bans a peer for sending invalid data. A peer's first ban lasts a
// minute, and each later one twice as long, up to an hour.
func (t *Table) Corrupt(id peer.ID, why string, now time.Time) {
	t.update(id, now, func(r *record) {
		r.metrics.Reliability = blend(r.metrics.Reliability, 0)
		r.ban(why, now)
	})
}

// Unban lifts a ban and reports whether there was one. All that is known of the peer is
// reset, except its ledger.
func (t *Table) Unban(id peer.ID, now time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.records[id]
	if old == nil || !now.Before(old.bannedUntil) {
		return false
	}
	r := newRecord()
	r.state = Disconnected
	r.touched = now
	r.metrics.Sent = old.metrics.Sent
	r.metrics.Received = old.metrics.Received
	t.records[id] = r
	return true
}

// Sent enters block bytes sent to a peer in its ledger.
func (t *Table) Sent(id peer.ID, size int, now time.Time) {
	t.update(id, now, func(r *record) { r.metrics.Sent += int64(size) })
}

// Latency takes a sample of the time that a peer needs to answer.
func (t *Table) Latency(id peer.ID, d time.Duration, now time.Time) {
	t.update(id, now, func(r *record) { r.metrics.Latency = blendMeasured(r.metrics.Latency, d) })
}

// Bandwidth takes a sample of a peer's rate, in bytes a second.
func (t *Table) Bandwidth(id peer.ID, rate float64, now time.Time) {
	t.update(id, now, func(r *record) { r.metrics.Bandwidth = blendMeasured(r.metrics.Bandwidth, rate) })
}

func newRecord() *record { return &record{state: Init, metrics: Metrics{Reliability: 1}} }

func (t *Table) update(id peer.ID, now time.Time, change func(*record)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r := t.records[id]
	if r == nil {
		if t.records == nil {
			t.records = make(map[peer.ID]*record)
		}
		if len(t.records) >= maxRecords {
			t.evict()
		}
		r = newRecord()
		t.records[id] = r
	}
	r.touched = now
	change(r)
}

// evict drops the quarter of the records that were touched longest ago. A banned peer
// counts as touched when its ban ends, so a flood of new identities cannot evict a ban.
func (t *Table) evict() {
	type aged struct {
		id peer.ID
		at time.Time
	}
	all := make([]aged, 0, len(t.records))
	for id, r := range t.records {
		at := r.touched
		if r.bannedUntil.After(at) {
			at = r.bannedUntil
		}
		all = append(all, aged{id, at})
	}
	slices.SortFunc(all, func(a, b aged) int { return a.at.Compare(b.at) })
	for _, a := range all[:len(all)/4] {
		delete(t.records, a.id)
	}
}
