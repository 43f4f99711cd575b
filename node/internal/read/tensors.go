package read

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/node/internal/fetch"
	"github.com/tensorswap/tswap/node/internal/plan"
	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

const (
	// bytesAhead is how much is fetched ahead of the caller. A second tensor is always let
	// through, so that large ones follow each other without a pause.
	bytesAhead = 64 << 20

	defaultMaxTensorSize = 8 << 30
)

// TensorOptions is node.TensorsOptions, less the options of the fetch.
type TensorOptions struct {
	Tensors, Include []string
	Rules            []plan.Rule
	InOrder          bool
	MaxSize          int64
	Warn             func(string)
}

// Tensor is a tensor with its bytes.
type Tensor struct {
	TensorInfo
	Data []byte
}

// tensorStream is one call of EachTensor.
type tensorStream struct {
	fetch *fetch.Fetch
	// arrived takes each tensor once all its bytes are in.
	arrived chan *pending
	ready   []*pending // those that wait for nothing more
	left    int        // how many next has yet to return

	mu sync.Mutex
	// These count the tensors that have memory and have not been returned.
	heldBytes   int64
	heldTensors int
	freed       chan struct{}
}

// pending is a tensor on its way.
type pending struct {
	Tensor
	missing atomic.Int64 // bytes
	// blockers counts what it waits for: its own bytes, and the tensors that it comes after.
	blockers   int
	dependents []*pending
}

// holdUntil keeps p from being returned before earlier has been.
func (p *pending) holdUntil(earlier *pending) {
	earlier.dependents = append(earlier.dependents, p)
	p.blockers++
}

// ErrStopped means that the caller of EachTensor wanted no more.
var ErrStopped = errors.New("the caller stopped early")

// EachTensor fetches the tensors that o chooses into memory, and passes each to yield once
// it is whole, until yield returns false. The caller then finishes f.
func EachTensor(f *fetch.Fetch, o TensorOptions, yield func(Tensor) bool) error {
	s, err := openTensors(f, o)
	if err != nil {
		return err
	}
	for s.left > 0 {
		t, err := s.next()
		if err != nil {
			return err
		}
		if !yield(t) {
			return ErrStopped
		}
	}
	return nil
}

// openTensors chooses tensors under the ref, and starts to fetch them.
func openTensors(f *fetch.Fetch, o TensorOptions) (*tensorStream, error) {
	chosen, err := chooseTensors(f, o)
	if err != nil {
		return nil, err
	}
	tasks, err := plan.Tasks(chosen, o.Rules, f.Urgency)
	if err != nil {
		return nil, err
	}
	steps, err := scheduler.Plan(tasks, time.Now())
	if err != nil {
		return nil, err
	}
	s := &tensorStream{fetch: f, arrived: make(chan *pending, len(chosen)), left: len(chosen), freed: make(chan struct{}, 1)}
	tensors := make([]*pending, len(chosen))
	var total int64
	for i, t := range chosen {
		tensors[i] = &pending{Tensor: Tensor{TensorInfo: tensorInfo(f, t)}, blockers: 1}
		total += t.Size
	}
	f.Expect(total)

	spans := make([]session.Span, len(steps))
	for i, step := range steps {
		p := tensors[step.Task]
		spans[i] = s.span(p, chosen[step.Task], step.Urgency)
		if o.InOrder && i > 0 {
			p.holdUntil(tensors[steps[i-1].Task])
		}
		for _, earlier := range tasks[step.Task].After {
			p.holdUntil(tensors[earlier])
			spans[i].Tensor.After = append(spans[i].Tensor.After, plan.TensorID(f, chosen[earlier]))
		}
	}
	run := f.Fetch
	if o.InOrder {
		run = f.FetchInOrder
	}
	go run(spans) //nolint:errcheck // a failure ends the session, which next sees
	return s, nil
}

func chooseTensors(f *fetch.Fetch, o TensorOptions) ([]plan.Tensor, error) {
	globs, err := plan.TensorGlobs(o.Tensors)
	if err != nil {
		return nil, err
	}
	include, err := plan.FileGlobs(o.Include)
	if err != nil {
		return nil, err
	}
	root, err := f.Root()
	if err != nil {
		return nil, err
	}
	survey, err := plan.Models(f, root, include)
	if err != nil {
		return nil, err
	}
	chosen, warnings, err := survey.Pick(globs)
	if err != nil {
		return nil, err
	}
	if o.Warn != nil {
		for _, warning := range warnings {
			o.Warn(warning)
		}
	}
	limit := cmp.Or(o.MaxSize, defaultMaxTensorSize)
	for _, t := range chosen {
		if t.Size > limit {
			return nil, fmt.Errorf("tensor %q has %s, past the limit of %s for one in memory",
				t.Name, humanize.IBytes(uint64(t.Size)), humanize.IBytes(uint64(limit)))
		}
	}
	return chosen, nil
}

// span returns the span that fills p. An empty tensor has arrived from the start.
func (s *tensorStream) span(p *pending, t plan.Tensor, urgency scheduler.Urgency) session.Span {
	p.missing.Store(p.Size)
	if p.Size == 0 {
		p.Data = []byte{}
		s.arrived <- p
	}
	span := plan.TensorSpan(s.fetch, t, nil)
	span.Urgency = urgency
	span.Admit = func(int64) error { return s.allocate(p) }
	span.Put = func(piece session.Piece) error {
		s.put(p, piece)
		return nil
	}
	return span
}

// allocate gives p its memory, unless it has it, as soon as there is room.
func (s *tensorStream) allocate(p *pending) error {
	if p.Data != nil {
		return nil
	}
	for !s.reserve(p.Size) {
		select {
		case <-s.freed:
		case <-s.fetch.Context().Done():
			return context.Cause(s.fetch.Context())
		}
	}
	p.Data = make([]byte, p.Size)
	return nil
}

// reserve takes room for a tensor, and reports false if there is none.
func (s *tensorStream) reserve(size int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heldTensors >= 2 && s.heldBytes+size > bytesAhead {
		return false
	}
	s.heldBytes += size
	s.heldTensors++
	return true
}

func (s *tensorStream) release(size int64) {
	s.mu.Lock()
	s.heldBytes -= size
	s.heldTensors--
	s.mu.Unlock()
	select {
	case s.freed <- struct{}{}:
	default:
	}
}

func (s *tensorStream) put(p *pending, piece session.Piece) {
	n := int64(copy(p.Data[piece.Offset-p.Offset:], piece.Data))
	s.fetch.Advance(n)
	missing := p.missing.Add(-n)
	if missing == 0 {
		s.arrived <- p
	}
}

// next returns a tensor that is whole, and that comes after none that is still to be
// returned.
func (s *tensorStream) next() (Tensor, error) {
	for len(s.ready) == 0 {
		select {
		case p := <-s.arrived:
			s.unblock(p)
		case <-s.fetch.Context().Done():
			return Tensor{}, context.Cause(s.fetch.Context())
		}
	}
	p := s.ready[0]
	s.ready = s.ready[1:]
	s.left--
	for _, dependent := range p.dependents {
		s.unblock(dependent)
	}
	t := p.Tensor
	p.Data = nil // the caller decides how long the bytes live
	if p.Size > 0 {
		s.release(p.Size)
	}
	return t, nil
}

func (s *tensorStream) unblock(p *pending) {
	p.blockers--
	if p.blockers == 0 {
		s.ready = append(s.ready, p)
	}
}
