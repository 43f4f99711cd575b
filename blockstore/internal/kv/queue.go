package kv

import (
	"sync"
	"time"
)

const (
	// A batch is one Badger transaction, which must stay under 15% of a memtable.
	batchBytes      = MaxValue + 1<<20
	batchIndexBytes = 256 << 10
	// smallBatchBytes is enough while little but the index is written.
	smallBatchBytes = 2 * batchIndexBytes

	// A batch is committed once it is full, has half its share of the index, or is
	// this old.
	flushDelay = 250 * time.Millisecond
)

type batch struct {
	buf        []byte // never grows: entries point into it
	entries    []*entry
	indexBytes int64
	admitted   int // buf may reach this length before free space is measured again
}

// batches holds a pool of empty ones for each size.
var batches = map[int]*sync.Pool{smallBatchBytes: {}, batchBytes: {}}

// newBatch returns a small batch unless it is likely to take many bytes.
func newBatch(expected int) *batch {
	size := batchBytes
	if expected <= smallBatchBytes/2 {
		size = smallBatchBytes
	}
	if b, ok := batches[size].Get().(*batch); ok {
		return b
	}
	return &batch{buf: make([]byte, 0, size)}
}

// queue holds what Put accepted and Badger does not have yet: one batch that is
// filling and one that is being committed. A batch whose commit fails stays,
// readable, until a later flush succeeds, so no Sync succeeds without it.
type queue struct {
	filling sync.Mutex // guards open, filled and stopped; taken after DB.committing
	open    *batch
	filled  int // the bytes in the latest batch
	stopped bool
	sealed  *batch // guarded by DB.committing

	mu      sync.RWMutex
	pending map[string]*entry

	timer      *time.Timer
	wake, done chan struct{}
	flusher    sync.WaitGroup
}

func (q *queue) start(db *DB) {
	q.pending = map[string]*entry{}
	q.wake, q.done = make(chan struct{}, 1), make(chan struct{})
	q.timer = time.NewTimer(flushDelay)
	q.timer.Stop()
	q.flusher.Go(func() {
		for {
			select {
			case <-q.done:
				return
			case <-q.wake:
			case <-q.timer.C:
			}
			_ = db.flushOne() // the next Put that needs the room, or Sync, tries again and reports
		}
	})
}

// stop refuses further writes, and reports whether it was the first to.
func (q *queue) stop() bool {
	q.filling.Lock()
	first := !q.stopped
	q.stopped = true
	q.filling.Unlock()
	if first {
		close(q.done)
		q.flusher.Wait()
	}
	return first
}

func (q *queue) flushSoon() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

// peek shows fn the pending entry for key, if there is one.
func (q *queue) peek(key []byte, fn func(*entry)) bool {
	q.mu.RLock()
	defer q.mu.RUnlock()
	e := q.pending[string(key)]
	if e != nil {
		fn(e)
	}
	return e != nil
}

// Put copies a value into the queue. Reads see it at once, scans after Flush,
// and the next process after Sync. It fails with ErrFull while the disk still
// has some room.
func (db *DB) Put(key, value []byte, flag byte) error {
	c := Change{Key: key, Value: value, Flag: flag}
	if err := c.check(); err != nil {
		return err
	}
	db.filter.add(key)
	for {
		full, err := db.enqueue(c)
		if full == nil {
			return err
		}
		if err := db.handOver(full); err != nil {
			return err
		}
	}
}

// enqueue adds c to the open batch, or returns that batch if it is full.
func (db *DB) enqueue(c Change) (full *batch, err error) {
	q := &db.queue
	q.filling.Lock()
	defer q.filling.Unlock()
	if q.stopped {
		return nil, ErrClosed
	}
	if q.open == nil {
		q.open = newBatch(q.filled + len(c.Value))
	}
	b := q.open
	end := len(b.buf) + len(c.Key) + len(c.Value) + sumSize
	if end > cap(b.buf) || b.indexBytes > batchIndexBytes {
		return b, nil
	}
	if end > b.admitted {
		if err := db.admit(int64(end), isLogged(len(c.Value))); err != nil {
			return nil, err
		}
		b.admitted = end + 64<<10
	}
	var e *entry
	e, b.buf = c.seal(b.buf)
	b.entries, q.filled = append(b.entries, e), len(b.buf)
	_, index := cost(len(c.Key), len(c.Value))
	b.indexBytes += index
	q.mu.Lock()
	e.replaces = q.pending[string(e.key)]
	q.pending[string(e.key)] = e
	q.mu.Unlock()

	if len(b.entries) == 1 {
		q.timer.Reset(flushDelay)
	}
	if b.indexBytes > batchIndexBytes/2 {
		q.flushSoon()
	}
	return nil, nil
}

// handOver gives a full batch to the flusher, once the batch before it is in.
func (db *DB) handOver(b *batch) error {
	q := &db.queue
	db.committing.Lock()
	defer db.committing.Unlock()
	if err := db.commitSealed(); err != nil {
		return err
	}
	q.filling.Lock()
	defer q.filling.Unlock()
	if q.open == b {
		q.sealed, q.open = b, nil
		q.flushSoon()
	}
	return nil
}

// flushOne commits the oldest batch. Committing two in a row would keep writers
// from handing over the one that they fill meanwhile.
func (db *DB) flushOne() error {
	db.committing.Lock()
	defer db.committing.Unlock()
	if db.queue.sealed == nil {
		return db.flush()
	}
	err := db.commitSealed()
	if err == nil {
		db.queue.flushSoon()
	}
	return err
}

// Flush commits everything that Put has accepted.
func (db *DB) Flush() error {
	db.committing.Lock()
	defer db.committing.Unlock()
	return db.flush()
}

func (db *DB) flush() error {
	if err := db.commitSealed(); err != nil {
		return err
	}
	q := &db.queue
	q.filling.Lock()
	q.sealed, q.open = q.open, nil
	q.filling.Unlock()
	return db.commitSealed()
}

func (db *DB) commitSealed() error {
	q := &db.queue
	b := q.sealed
	if b == nil {
		return nil
	}
	if err := db.commit(b.entries, false); err != nil {
		return err
	}
	q.mu.Lock()
	for _, e := range b.entries {
		e.replaces = nil
		if q.pending[string(e.key)] == e {
			delete(q.pending, string(e.key))
		}
	}
	q.mu.Unlock()
	clear(b.entries)
	*b = batch{buf: b.buf[:0], entries: b.entries[:0]}
	batches[cap(b.buf)].Put(b)
	q.sealed = nil
	return nil
}

// cancel forgets pending entries that a direct commit has overtaken. The caller
// holds DB.committing.
func (q *queue) cancel(overtaken []*entry) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, e := range overtaken {
		if q.pending[string(e.key)] == e {
			delete(q.pending, string(e.key))
		}
		for ; e != nil; e = e.replaces {
			e.cancelled = true
		}
	}
}
