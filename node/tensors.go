package node

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/tensorswap/tswap/scheduler"
	"github.com/tensorswap/tswap/session"
)

const (
	// tensorsAhead is how many bytes are fetched ahead of the caller. One more
	// tensor is always let through, so that large ones follow without a pause.
	tensorsAhead = 64 << 20

	defaultMaxTensorSize = 8 << 30
)

// TensorsOptions adjusts Tensors.
type TensorsOptions struct {
	FetchOptions
	// Tensors and Include hold globs, as in GetOptions. Empty means all.
	Tensors []string `json:"tensors,omitempty"`
	Include []string `json:"include,omitempty"`
	// Rules change the order, which is otherwise that in which a model runs.
	Rules []Rule `json:"rules,omitempty"`
	// InOrder holds a tensor back until all that were asked for before it have been
	// yielded. Otherwise a small one can overtake a large one.
	InOrder bool `json:"in_order,omitempty"`
	// MaxSize is the largest tensor to hold in memory. 0 means 8 GiB.
	MaxSize int64 `json:"max_size,omitempty"`
}

// Tensor is a tensor with its bytes, which are the caller's to keep.
type Tensor struct {
	TensorInfo
	Data []byte `json:"-"`
}

// Tensors fetches a model's tensors into memory, and yields each as it completes
// and has been verified. An error is the last thing yielded. Stopping early
// stops the fetch. Rules that form a cycle fail with scheduler.ErrCycle.
func (n *Node) Tensors(ctx context.Context, ref string, o TensorsOptions) iter.Seq2[Tensor, error] {
	return func(yield func(Tensor, error) bool) {
		f, err := n.begin(ctx, "stream", ref, o.FetchOptions, keepsNothing)
		if err != nil {
			yield(Tensor{}, err)
			return
		}
		// The node may close while the caller holds a tensor, or the caller may panic.
		end := sync.OnceValue(func() error { return f.end(context.Cause(f.Context())) })
		context.AfterFunc(f.Context(), func() { _ = end() })
		defer f.Stop(context.Canceled)

		s, err := f.planTensors(o)
		for err == nil && s.left > 0 {
			var t Tensor
			if t, err = s.next(); err == nil && !yield(t, nil) {
				f.Stop(context.Canceled)
				_ = end()
				return
			}
		}
		if err != nil {
			f.Stop(err)
		}
		if err := end(); err != nil && (s == nil || s.left > 0) {
			yield(Tensor{}, err)
		}
	}
}

// tensorStream is one call of Tensors.
type tensorStream struct {
	f     *fetch
	parts []*part
	// whole takes each part once all its bytes are in.
	whole chan *part
	ready []*part
	left  int

	mu     sync.Mutex
	held   int64 // bytes of the parts that have been started and not yielded
	parted int   // how many those are
	freed  chan struct{}
}

// part is a tensor on its way.
type part struct {
	Tensor
	missing atomic.Int64
	// blockers counts what it waits for: its dependencies, and its own bytes.
	blockers   int
	dependents []*part
}

func (f *fetch) planTensors(o TensorsOptions) (*tensorStream, error) {
	chosen, err := f.chooseTensors(o)
	if err != nil {
		return nil, err
	}
	tasks, err := applyRules(chosen, o.Rules, f.urgency)
	if err != nil {
		return nil, err
	}
	steps, err := scheduler.Plan(tasks, time.Now())
	if err != nil {
		return nil, err
	}
	s := &tensorStream{f: f, whole: make(chan *part, len(chosen)), left: len(chosen), freed: make(chan struct{}, 1)}
	var total int64
	for i, t := range chosen {
		s.parts = append(s.parts, &part{Tensor: Tensor{TensorInfo: f.tensorInfo(t)}, blockers: 1 + len(tasks[i].After)})
		total += t.Size
	}
	f.Expect(total)
	var spans []session.Span
	for i, step := range steps {
		p, span := s.parts[step.Task], f.tensorSpan(chosen[step.Task], nil)
		if o.InOrder && i > 0 {
			previous := s.parts[steps[i-1].Task]
			previous.dependents = append(previous.dependents, p)
			p.blockers++
		}
		for _, d := range tasks[step.Task].After {
			s.parts[d].dependents = append(s.parts[d].dependents, p)
			span.Tensor.After = append(span.Tensor.After, f.tensorID(chosen[d]))
		}
		if p.missing.Store(p.Size); p.Size == 0 {
			p.Data = []byte{}
			s.whole <- p
		}
		span.Urgency = step.Urgency
		span.Admit = func(int64) error { return s.admit(p) }
		span.Put = func(piece session.Piece) error { s.put(p, piece); return nil }
		spans = append(spans, span)
	}
	fetch := f.Fetch
	if o.InOrder {
		fetch = f.FetchInOrder
	}
	go fetch(spans) //nolint:errcheck // a failure ends the session, which next sees
	return s, nil
}

func (f *fetch) chooseTensors(o TensorsOptions) ([]tensor, error) {
	globs, err := compileGlobs(o.Tensors, tensorGlobs)
	if err != nil {
		return nil, err
	}
	include, err := compileGlobs(o.Include, fileGlobs)
	if err != nil {
		return nil, err
	}
	root, err := f.resolve()
	if err != nil {
		return nil, err
	}
	files, _, err := f.models(root, include)
	if err != nil {
		return nil, err
	}
	chosen, err := choose(files, globs)
	if err != nil {
		return nil, err
	}
	limit := cmp.Or(o.MaxSize, defaultMaxTensorSize)
	if i := slices.IndexFunc(chosen, func(t tensor) bool { return t.Size > limit }); i >= 0 {
		return nil, fmt.Errorf("tensor %q has %s, past the limit of %s for one in memory",
			chosen[i].Name, humanize.IBytes(uint64(chosen[i].Size)), humanize.IBytes(uint64(limit)))
	}
	return distinct(chosen)
}

// admit waits until there is room for p, the first time that it is called for p.
func (s *tensorStream) admit(p *part) error {
	for p.Data == nil {
		s.mu.Lock()
		room := s.parted < 2 || s.held+p.Size <= tensorsAhead
		if room {
			s.held, s.parted = s.held+p.Size, s.parted+1
		}
		s.mu.Unlock()
		if room {
			p.Data = make([]byte, p.Size)
			break
		}
		select {
		case <-s.freed:
		case <-s.f.Context().Done():
			return context.Cause(s.f.Context())
		}
	}
	return nil
}

func (s *tensorStream) put(p *part, piece session.Piece) {
	n := int64(copy(p.Data[piece.Offset-p.Offset:], piece.Data))
	if s.f.Advance(n); p.missing.Add(-n) == 0 {
		s.whole <- p
	}
}

// next returns a tensor that is whole and whose dependencies have been returned.
func (s *tensorStream) next() (Tensor, error) {
	for len(s.ready) == 0 {
		select {
		case p := <-s.whole:
			s.unblock(p)
		case <-s.f.Context().Done():
			return Tensor{}, context.Cause(s.f.Context())
		}
	}
	p := s.ready[0]
	s.ready, s.left = s.ready[1:], s.left-1
	for _, d := range p.dependents {
		s.unblock(d)
	}
	t := p.Tensor
	if p.Data = nil; p.Size > 0 {
		s.mu.Lock()
		s.held, s.parted = s.held-p.Size, s.parted-1
		s.mu.Unlock()
		select {
		case s.freed <- struct{}{}:
		default:
		}
	}
	return t, nil
}

func (s *tensorStream) unblock(p *part) {
	if p.blockers--; p.blockers == 0 {
		s.ready = append(s.ready, p)
	}
}
