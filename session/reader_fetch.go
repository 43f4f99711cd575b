package session

import (
	"context"
	"iter"
	"slices"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"golang.org/x/sync/semaphore"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

const (
	// leavesAhead is how many leaves one Fetch keeps wanted. A long leaf counts once for
	// each slotSize bytes. This bounds memory whatever the model's size, and still gives
	// every peer plenty to choose from.
	leavesAhead = 4096
	slotSize    = 256 << 10
	// The subtrees of the next spansAhead spans are opened ahead of need.
	spansAhead = 256
	// linksPerSpan is the budget for the way down to a span's first leaf.
	linksPerSpan = 8
)

// Span is a run of a file's bytes to fetch.
//
// Deprecated: Use package node to fetch tensors and ranges. Span keeps working.
type Span struct {
	File         *File
	Offset, Size int64
	Urgency      scheduler.Urgency
	// Tensor, if not nil, tells providers what the bytes are. It needs no Chunks,
	// Size or Urgency.
	Tensor *wire.Tensor
	// Name, if not empty, puts the span in the session's map of tensors. Others is how
	// many more tensors the span holds after that one.
	Name   string
	Others int
	// Base, if not nil, is an offline file whose bytes from BaseOffset are an
	// earlier version of these.
	Base       *File
	BaseOffset int64

	// Put takes the bytes, in any order and concurrently, unless the file has a
	// sink. It must not keep them, nor wait for other bytes.
	Put func(Piece) error
	// Keeps says that Put leaves whole leaves where the store can find them.
	Keeps bool
	// Resume is a Sink's, for Put.
	Resume func(b []byte, offset int64) bool
	// Admit, if not nil, is called before the bytes up to end are wanted. By
	// blocking it bounds how far the fetch runs ahead.
	Admit func(end int64) error

	progress *tensorProgress
}

// fetch is one call of Fetch.
type fetch struct {
	s     *Session
	slots *semaphore.Weighted
	// subtrees counts the calls of fetchSubtree that are still at work.
	subtrees sync.WaitGroup
	budget   *budget
	repeats  *repeats
	// cache is set for ReadAt, whose leaves are kept for later reads.
	cache   bool
	inOrder bool
}

// Fetch gets the spans, the most urgent first and otherwise in the order given,
// and returns when every byte has been put.
func (s *Session) Fetch(spans []Span) error { return s.fetch(spans, false) }

// FetchInOrder is Fetch, except that a span is never admitted before an earlier
// one, even if its deadline has come nearer.
func (s *Session) FetchInOrder(spans []Span) error { return s.fetch(spans, true) }

func (s *Session) fetch(spans []Span, inOrder bool) error {
	s.trackTensors(spans)
	f := &fetch{s: s, inOrder: inOrder, budget: new(budget), repeats: s.findRepeats(spans)}
	return f.fetchSpans(spans)
}

// fetchSpans requests every leaf of the spans, and waits until all have been handled.
func (f *fetch) fetchSpans(spans []Span) error {
	f.slots = semaphore.NewWeighted(leavesAhead)
	started := 0
	opened := 0
	for span := range f.order(spans) {
		started++
		for ; len(spans) > 1 && opened < min(len(spans), started+spansAhead); opened++ {
			spans[opened].openAhead()
		}
		if err := f.requestSpan(span); err != nil {
			return f.s.fail(err)
		}
	}
	// All slots are free once every leaf has been handled.
	if err := f.slots.Acquire(f.s.ctx, leavesAhead); err != nil {
		return context.Cause(f.s.ctx)
	}
	f.subtrees.Wait()
	return context.Cause(f.s.ctx)
}

// order yields the span that is the most urgent at each moment.
func (f *fetch) order(spans []Span) iter.Seq[*Span] {
	return func(yield func(*Span) bool) {
		if f.inOrder || !slices.ContainsFunc(spans, func(s Span) bool { return s.Urgency != spans[0].Urgency }) {
			for i := range spans {
				if !yield(&spans[i]) {
					break
				}
			}
			return
		}
		var queue scheduler.Queue[*Span]
		for i := range spans {
			queue.Push(&spans[i], spans[i].Urgency, uint64(i), time.Now())
		}
		for {
			span, _, ok := queue.Peek(time.Now())
			if !ok || !yield(span) {
				return
			}
			queue.Remove(span)
		}
	}
}

// openAhead loads the blocks on the way to the span's first leaf.
func (span *Span) openAhead() {
	f := span.File
	for b := f.root; ; {
		select {
		case <-b.loaded:
		default:
			go func() {
				if f.await(b) == nil {
					span.openAhead()
				}
			}()
			return
		}
		i, end := b.overlap(span.Offset, span.Offset+span.Size)
		if i == end || isLeaf(b.links[i]) {
			return
		}
		b = f.open(b, i, span.Urgency)
	}
}

func (f *fetch) requestSpan(span *Span) error {
	if span.Size == 0 {
		return nil
	}
	f.budget.left.Add(linksPerSpan)
	w := span.walk(f.budget, func(r run) error { return f.requestRun(span, r) })
	w.forget = !f.cache
	return w.descend(span.File.root)
}

func (span *Span) walk(b *budget, visit func(run) error) *walk {
	return &walk{File: span.File, from: span.Offset, to: span.Offset + span.Size, urgency: span.Urgency, budget: b, visit: visit}
}

// requestRun submits a request for each leaf of a run, as slots come free.
func (f *fetch) requestRun(span *Span, r run) error {
	if r.first < 0 {
		if err := span.admit(r.offset + int64(len(r.data))); err != nil {
			return err
		}
		take := span.putter(f.claimForSink(span, r.offset, -1))
		return take(Piece{Offset: r.offset, Data: r.data})
	}
	tensor := span.describe(r)
	for i := r.first; i < r.end; i++ {
		if err := span.admit(r.ends[i]); err != nil {
			return err
		}
		req := f.leafRequest(span, r.branch, i)
		if req == nil {
			span.advance(r.start(i), r.ends[i])
			if tensor != nil {
				chunk := &tensor.Chunks[i-r.first]
				f.s.markReceived(chunk)
			}
			continue
		}
		req.tensor = tensor
		req.chunk = i - r.first
		if err := f.slots.Acquire(f.s.ctx, req.slots()); err != nil {
			return context.Cause(f.s.ctx)
		}
		if err := f.s.submit(req); err != nil {
			return err
		}
	}
	return nil
}

func (req *request) slots() int64 { return int64(max(req.size/slotSize, 1)) }

func (span *Span) admit(end int64) error {
	if span.Admit == nil {
		return nil
	}
	return span.Admit(min(end, span.Offset+span.Size))
}

// describe returns the span's tensor with the chunks of one run.
func (span *Span) describe(r run) *wire.Tensor {
	if span.Tensor == nil {
		return nil
	}
	t := *span.Tensor
	t.Size = span.Size
	t.Urgency = span.Urgency
	for i := r.first; i < r.end; i++ {
		from, to := max(r.start(i), span.Offset), min(r.ends[i], span.Offset+span.Size)
		t.Chunks = append(t.Chunks, wire.Chunk{CID: r.links[i].CID, Offset: from - span.Offset, Size: to - from})
	}
	return &t
}

// claimForSink reports whether the caller is the one to give the leaf at offset to the
// file's sink. To save memory, a claim is recorded only if another span or a ReadAt can
// also cover the leaf. A negative size stands for a branch's own bytes.
func (f *fetch) claimForSink(span *Span, offset, size int64) bool {
	file := span.File
	if file.sink == nil {
		return false
	}
	file.mu.Lock()
	defer file.mu.Unlock()
	if _, taken := file.sunk[offset]; taken {
		return false
	}
	if f.cache || size < 0 || offset < span.Offset || offset+size > span.Offset+span.Size {
		file.sunk[offset] = struct{}{}
	}
	return true
}

// putter returns the function that gives a piece to the file's sink, if toSink is set,
// and the span's part of it to the span's Put.
func (span *Span) putter(toSink bool) func(Piece) error {
	return func(p Piece) error {
		if toSink {
			if err := span.File.sink.Put(p); err != nil {
				return err
			}
		}
		if span.Put == nil {
			return nil
		}
		from, to := max(p.Offset, span.Offset), min(p.Offset+int64(len(p.Data)), span.Offset+span.Size)
		if to-from < int64(len(p.Data)) {
			p = Piece{Offset: from, Data: p.Data[from-p.Offset : to-p.Offset]}
		}
		return span.Put(p)
	}
}

// leafRequest returns the request for b's link i, or nil if nobody needs its bytes.
func (f *fetch) leafRequest(span *Span, b *branch, i int) *request {
	file := span.File
	link := b.links[i]
	offset := b.start(i)
	toSink := f.claimForSink(span, offset, link.Size)
	if !toSink && span.Put == nil {
		return nil
	}
	req := &request{cid: link.CID, size: int(min(link.Size, dag.MaxBlockSize)), urgency: span.Urgency, file: file.cid, path: file.path}
	whole := offset >= span.Offset && b.ends[i] <= span.Offset+span.Size
	if span.Base != nil {
		if base, ok := span.Base.leafAt(offset-span.Offset+span.BaseOffset, link.Size); ok && f.s.holds(base) {
			req.base = base
		}
	}

	if toSink && file.sink.WriteAhead != nil && link.CID.Type() == cid.Raw {
		req.sink = file.sink
		req.offset = offset
	}
	resume := span.Resume
	if toSink {
		resume = file.sink.Resume
	}
	if resume != nil && (whole || toSink) {
		req.rebuild = func(scratch func(int) []byte) (block []byte) {
			content := scratch(req.size)
			if resume(content, offset) {
				block, _, req.inPlace = dag.Rebuild(link.CID, content)
			}
			return block
		}
	}

	take := span.putter(toSink)
	req.handle = func(block []byte) (err error) {
		// A leaf that fails keeps its slot, so the fetch cannot seem complete.
		defer func() {
			if err == nil {
				span.advance(offset, b.ends[i])
				f.slots.Release(req.slots())
			}
		}()
		n, err := file.decodePart(link.CID, block, link.Size)
		if err != nil {
			return err
		}
		if len(n.Links) > 0 {
			return f.fetchSubtree(span, b, i, n, block, take)
		}
		if f.cache {
			f.s.recent.put(link.CID, block)
		}
		if (!whole || !span.Keeps) && f.repeats.has(link.CID) {
			if err := f.s.keep(link.CID, block); err != nil {
				return err
			}
		}
		return take(Piece{Offset: offset, Data: n.Data, CID: link.CID, Block: block, Skip: n.Skip, InPlace: req.inPlace})
	}
	return req
}

// holds reports whether the store has a block.
func (s *Session) holds(c cid.Cid) bool {
	have, err := s.store.Has(c)
	return have && err == nil
}

// trackTensors makes the named spans the session's map of tensors.
func (s *Session) trackTensors(spans []Span) {
	var all []*tensorProgress
	for i := range spans {
		if span := &spans[i]; span.Name != "" {
			span.progress = &tensorProgress{name: span.Name, tensors: 1 + span.Others, size: span.Size}
			all = append(all, span.progress)
		}
	}
	if len(all) > 0 {
		s.tensors.Store(&all)
	}
}

// advance counts the span's part of the bytes [from, to) as done.
func (span *Span) advance(from, to int64) {
	if span.progress != nil {
		span.progress.done.Add(min(to, span.Offset+span.Size) - max(from, span.Offset))
	}
}
