package pimp

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/big"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"
)

// Buffer holds chunks between senders and consumers. It is an http.Handler for the
// paths under /pimp/.
type Buffer struct {
	cfg       Config
	store     Store
	authorize func(*http.Request) error
	routes    *http.ServeMux
	bodies    *semaphore.Weighted // bytes of requests and answers in memory
	size      atomic.Int64

	mu   sync.Mutex // taken after a job's
	jobs map[string]*job
}

// record is what is stored of a job beside its chunks.
type record struct {
	KeyHash []byte    `json:"key"`
	Expires time.Time `json:"expires"`
	Have    []byte    `json:"have"` // a big-endian number with a bit for each index
	Size    int64     `json:"size"`
	Last    int       `json:"last"` // the final chunk's index, or -1
	Failed  bool      `json:"failed"`
	// Claimed says that a sender in the buffer's own process has started on it.
	Claimed bool `json:"claimed"`
}

func (r record) have() *big.Int { return new(big.Int).SetBytes(r.Have) }

// contiguous returns the first index that is missing.
func (r record) contiguous() int {
	return int(new(big.Int).Add(r.have(), big.NewInt(1)).TrailingZeroBits())
}

func (r record) state() State {
	switch {
	case r.Failed:
		return Failed
	case r.contiguous() == 0:
		return Created
	case r.Last >= 0 && r.contiguous() > r.Last:
		return Completed
	}
	return Active
}

type job struct {
	id   string
	ctx  context.Context // ends, under mu, when the job leaves the buffer
	stop context.CancelCauseFunc

	mu      sync.Mutex
	record  record
	expiry  *time.Timer
	changed chan struct{} // closed and replaced at each write
}

// NewBuffer takes up the jobs that store holds. authorize decides who may register
// a job; writing needs the job's key, and polling its ID.
func NewBuffer(store Store, authorize func(*http.Request) error, cfg Config) (*Buffer, error) {
	b := &Buffer{cfg: cfg.withDefaults(), store: store, authorize: authorize, jobs: map[string]*job{}, bodies: semaphore.NewWeighted(2 * maxBody)}
	b.route()
	records, err := store.Records()
	if err != nil {
		return nil, fmt.Errorf("read the buffer's jobs: %w", err)
	}
	for id, text := range records {
		var r record
		if json.Unmarshal(text, &r) != nil || !time.Now().Before(r.Expires) {
			if err := store.Delete(id); err != nil {
				b.Close()
				return nil, fmt.Errorf("evict a job: %w", err)
			}
			continue
		}
		b.mu.Lock()
		j := b.addJob(id, r)
		b.mu.Unlock()
		j.mu.Unlock()
		if r.Claimed && r.Last < 0 {
			// If this cannot be written, the consumer sees a stall instead.
			_, _ = b.write(j, []chunk{errorChunk(id, r.contiguous(), errors.New("the sender was restarted"))})
		}
	}
	return b, nil
}

// addJob returns a new job, locked. The caller holds b.mu.
func (b *Buffer) addJob(id string, r record) *job {
	j := &job{id: id, record: r, changed: make(chan struct{})}
	j.ctx, j.stop = context.WithCancelCause(context.Background())
	j.mu.Lock()
	j.expiry = time.AfterFunc(time.Until(r.Expires), func() { _ = b.remove(j, ErrExpired, true) })
	b.jobs[id] = j
	b.size.Add(r.Size)
	return j
}

func (b *Buffer) remove(j *job, why error, erase bool) (err error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.ctx.Err() != nil {
		return nil
	}
	j.stop(why)
	j.expiry.Stop()
	if erase {
		err = b.store.Delete(j.id) // if this fails, the next start evicts the job
	}
	b.size.Add(-j.record.Size)
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.jobs, j.id)
	return err
}

var errClosed = refuse(http.StatusServiceUnavailable, "the server is shutting down")

// Close leaves the jobs in the store, and stops using it.
func (b *Buffer) Close() {
	b.mu.Lock()
	jobs := slices.Collect(maps.Values(b.jobs))
	b.jobs = nil
	b.mu.Unlock()
	for _, j := range jobs {
		_ = b.remove(j, errClosed, false)
	}
}

func (b *Buffer) find(id string) (*job, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch j := b.jobs[id]; {
	case b.jobs == nil:
		return nil, errClosed
	case j == nil:
		return nil, ErrExpired
	default:
		return j, nil
	}
}

func (j *job) snapshot() (record, <-chan struct{}) {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.record, j.changed
}

// findWithKey returns a job if key is its write key.
func (b *Buffer) findWithKey(id, key string) (*job, error) {
	j, err := b.find(id)
	if err != nil {
		return nil, err
	}
	r, _ := j.snapshot()
	if sum := sha256.Sum256([]byte(key)); subtle.ConstantTimeCompare(sum[:], r.KeyHash) != 1 {
		return nil, refuse(http.StatusUnauthorized, "that is not this job's writeKey")
	}
	return j, nil
}

// State returns where a job stands.
func (b *Buffer) State(id string) State {
	j, err := b.find(id)
	if err != nil {
		return Expired
	}
	r, _ := j.snapshot()
	return r.state()
}

// register reports whether the job is new.
func (b *Buffer) register(id, key string) (bool, error) {
	if err := checkJob(id, key); err != nil {
		return false, err
	}
	b.mu.Lock()
	if b.jobs == nil || b.jobs[id] != nil || len(b.jobs) >= b.cfg.MaxJobs {
		b.mu.Unlock()
		_, err := b.findWithKey(id, key)
		if errors.Is(err, ErrExpired) {
			err = refuse(http.StatusTooManyRequests, "the buffer holds %d jobs, which is its limit", b.cfg.MaxJobs)
		}
		return false, err
	}
	sum := sha256.Sum256([]byte(key))
	j := b.addJob(id, record{KeyHash: sum[:], Expires: time.Now().Add(b.cfg.TTL), Last: -1})
	b.mu.Unlock()
	err := b.save(j, j.record, nil)
	j.mu.Unlock()
	if err != nil {
		_ = b.remove(j, err, true)
	}
	return true, err
}

// save makes r the job's record. The caller holds j.mu.
func (b *Buffer) save(j *job, r record, chunks map[int][]byte) error {
	if j.ctx.Err() != nil {
		return context.Cause(j.ctx)
	}
	text, err := json.Marshal(r)
	if err == nil {
		err = b.store.Save(j.id, text, chunks)
	}
	if err == nil {
		close(j.changed)
		j.record = r
		j.changed = make(chan struct{})
	}
	return err
}

// claim reports whether the caller is the first sender of a job.
func (b *Buffer) claim(j *job) (bool, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	r := j.record
	if r.Claimed || len(r.Have) > 0 {
		return false, nil
	}
	r.Claimed = true
	err := b.save(j, r, nil)
	return err == nil, err
}

func (b *Buffer) check(j *job, c chunk) error {
	limit := b.cfg.MaxValue
	if c.Index == 0 { // metadata cannot be cut
		limit = max(limit, maxErrorText)
	}
	switch {
	case c.JobID != j.id || c.Index < 0:
		return refuse(http.StatusBadRequest, "a chunk needs the URL's jobId, and an index from 0")
	case len(c.Value) > limit || c.Error != nil && len(*c.Error) > maxErrorText:
		return refuse(http.StatusRequestEntityTooLarge, "chunk %d is too large; the limits are %d bytes of value and %d of error", c.Index, limit, maxErrorText)
	case c.Index > b.cfg.MaxChunks || c.Index == b.cfg.MaxChunks && c.Error == nil:
		return refuse(http.StatusRequestEntityTooLarge, "a job has at most %d chunks", b.cfg.MaxChunks)
	case c.Index == 0 && c.Error == nil:
		if _, err := parseMetadata(c.Value); err != nil {
			return refuse(http.StatusBadRequest, "%v", err)
		}
	}
	return nil
}

// write stores all of the chunks that are new or, on an error, none. It returns how many
// it stored.
func (b *Buffer) write(j *job, chunks []chunk) (int, error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	r := j.record
	have := j.record.have()
	fresh := map[int][]byte{}
	// The size limits apply to all but a job's first error chunk, so that a job at its
	// limit can still say that it failed.
	limited := false
	for _, c := range chunks {
		if c.JobID == j.id && c.Index >= 0 && have.Bit(c.Index) == 1 {
			continue
		}
		if err := b.check(j, c); err != nil {
			return 0, err
		}
		if r.Last >= 0 && c.Index > r.Last || c.Done && c.Error == nil && c.Index < have.BitLen() {
			return 0, refuse(http.StatusConflict, "chunk %d would leave a chunk after the job's last", c.Index)
		}
		if c.final() {
			limited = limited || r.Failed
			r.Last = c.Index
			r.Failed = r.Failed || c.Error != nil
		}
		text, err := json.Marshal(c)
		if err != nil {
			return 0, err
		}
		have.SetBit(have, c.Index, 1)
		fresh[c.Index] = text
		r.Size += int64(len(text))
		limited = limited || c.Error == nil || c.Value != ""
	}
	if len(fresh) == 0 {
		return 0, nil
	}
	r.Have = have.Bytes()
	var err error
	added := r.Size - j.record.Size
	total := b.size.Add(added)
	switch {
	case limited && r.Size > b.cfg.MaxJobSize:
		err = refuse(http.StatusRequestEntityTooLarge, "a job holds at most %d bytes", b.cfg.MaxJobSize)
	case limited && total > b.cfg.MaxTotalSize:
		err = refuse(http.StatusInsufficientStorage, "the buffer is full at %d bytes; delete the jobs that have been read", b.cfg.MaxTotalSize)
	default:
		err = b.save(j, r, fresh)
	}
	if err != nil {
		b.size.Add(-added)
		return 0, err
	}
	return len(fresh), nil
}

// await returns when a poll from that index has news, or after wait.
func (j *job) await(ctx context.Context, from int, wait time.Duration) {
	timer := time.NewTimer(wait)
	defer timer.Stop()
	for {
		r, changed := j.snapshot()
		if r.have().Bit(from) == 1 || r.Failed || r.state() == Completed {
			return
		}
		select {
		case <-changed:
			continue
		case <-timer.C:
		case <-ctx.Done():
		case <-j.ctx.Done():
		}
		return
	}
}

// page appends the answer to a poll. Envelopes are stored as they are sent.
func (b *Buffer) page(dst []byte, j *job, from int) (_ []byte, err error) {
	r, _ := j.snapshot()
	have := r.have()
	next := from
	dst = append(dst, `{"chunks":[`...)
	for i := from; i < have.BitLen() && len(dst) < pageSize && err == nil; i++ {
		if have.Bit(i) == 0 {
			continue
		}
		if next > from {
			dst = append(dst, ',')
		}
		dst, err = b.store.Chunk(dst, j.id, i)
		next = i + 1
	}
	if j.ctx.Err() != nil {
		return nil, context.Cause(j.ctx)
	}
	return fmt.Appendf(dst, `],"nextIndex":%d,"state":%q}`+"\n", next, r.state()), err
}

// Open consumes a job in the buffer's own process.
func (b *Buffer) Open(ctx context.Context, id string) (*Reader, error) {
	return consume(ctx, b.cfg, id, func(ctx context.Context, from int, wait time.Duration) ([]chunk, error) {
		j, err := b.find(id)
		if err != nil {
			return nil, err
		}
		j.await(ctx, from, wait)
		text, err := b.page(nil, j, from)
		if err != nil {
			return nil, err
		}
		return parsePage(text)
	})
}
