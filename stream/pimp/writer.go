package pimp

import (
	"cmp"
	"compress/gzip"
	"context"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"
	"unicode/utf8"
)

// failureTimeout is how long a sender tries to write the chunk that says it failed.
const failureTimeout = 3 * time.Second

// Task is the content of one job.
type Task struct {
	Metadata Metadata
	// Run writes the payload, uncompressed. Its error fails the job. Under a Sender,
	// ctx lasts until the job has expired or been deleted, even after Run returns.
	Run func(ctx context.Context, w io.Writer) error
}

// sink stores chunks, all or none.
type sink func(context.Context, []chunk) error

// writer cuts a payload into chunks, and batches them.
type writer struct {
	ctx      context.Context
	cfg      Config
	job      string
	put      sink
	identity bool

	mu      sync.Mutex
	pending []byte // not yet a chunk
	batch   []chunk
	batched int // bytes of values
	budget  int // the most of those to put in one write
	stored  int // chunks
	size    int64
	timer   *time.Timer // runs while anything waits
	err     error
}

// send runs a task, and ends its job one way or the other. budget is for its first write.
func send(ctx context.Context, cfg Config, job string, put sink, budget int, t Task) error {
	m := t.Metadata
	m.ContentType = cmp.Or(m.ContentType, "application/octet-stream")
	if m.ContentEncoding == "" || m.Compression == Gzip {
		m.ContentEncoding = Base64
	}
	w := &writer{ctx: ctx, cfg: cfg, job: job, put: put, budget: budget, identity: m.ContentEncoding == Identity}
	text, err := json.Marshal(m)
	if err == nil {
		w.add(string(text))
		err = w.flush()
	}
	if err == nil && m.Compression == Gzip {
		z := gzip.NewWriter(w)
		err = t.Run(ctx, z)
		if err == nil {
			err = z.Close()
		}
	} else if err == nil {
		err = t.Run(ctx, w)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if err == nil && m.ContentLength != nil && *m.ContentLength != w.size {
		err = fmt.Errorf("the payload has %d bytes, and not the %d announced", w.size, *m.ContentLength)
	}
	if err == nil {
		w.cut(len(w.pending))
		w.batch[len(w.batch)-1].Done = true
		err = w.flush()
	}
	w.err = io.ErrClosedPipe
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), failureTimeout)
		defer cancel()
		_ = put(ctx, []chunk{errorChunk(job, w.stored, err)}) // failing that, the consumer sees a stall
	}
	return err
}

func (w *writer) add(value string) {
	w.batched += len(value)
	w.batch = append(w.batch, chunk{JobID: w.job, Index: w.stored + len(w.batch), Value: value, CreatedAt: time.Now().UnixMilli()})
}

// cutPoint returns how much of what is pending can end a chunk: whole runes, or a
// multiple of three bytes, so that the values may be decoded apart or joined.
func (w *writer) cutPoint() int {
	n := len(w.pending)
	if !w.identity {
		return n - n%3
	}
	for i := n - 1; i >= 0 && i > n-utf8.UTFMax; i-- {
		if utf8.RuneStart(w.pending[i]) && !utf8.FullRune(w.pending[i:]) {
			return i
		}
	}
	return n
}

// cut makes a chunk of the first n pending bytes.
func (w *writer) cut(n int) {
	piece := w.pending[:n]
	if w.identity {
		w.add(string(piece))
		if !utf8.Valid(piece) {
			w.err = cmp.Or(w.err, errors.New("the payload is not UTF-8; send it as base64"))
		}
	} else {
		w.add(base64.StdEncoding.EncodeToString(piece))
	}
	w.pending = append(w.pending[:0], w.pending[n:]...)
}

func (w *writer) flush() error {
	if w.timer != nil {
		w.timer.Stop()
		w.timer = nil
	}
	if w.err == nil && len(w.batch) > 0 {
		began := time.Now()
		w.err = w.put(w.ctx, w.batch)
		if w.err == nil {
			w.budget = nextBudget(w.budget, w.batched, time.Since(began))
			w.batched = 0
			w.stored += len(w.batch)
			w.batch = nil
		}
	}
	return w.err
}

func (w *writer) Write(p []byte) (n int, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for n < len(p) && w.err == nil {
		longest := min(w.cfg.MaxValue, w.budget)
		room := longest
		if !w.identity {
			room = room / 4 * 3
		}
		take := min(len(p)-n, max(room-len(w.pending), 0))
		w.pending = append(w.pending, p[n:n+take]...)
		w.size += int64(take)
		n += take
		if len(w.pending) >= room {
			w.cut(w.cutPoint())
		}
		if len(w.batch) >= w.cfg.MaxChunksPerBatch || w.batched+longest > w.budget {
			_ = w.flush()
		}
	}
	if w.timer == nil && w.err == nil {
		w.timer = time.AfterFunc(w.cfg.FlushInterval, w.flushOnTimer)
	}
	return n, w.err
}

func (w *writer) flushOnTimer() {
	w.mu.Lock()
	defer w.mu.Unlock()
	if n := w.cutPoint(); n > 0 {
		w.cut(n)
	}
	_ = w.flush() // the next write reports it
}
