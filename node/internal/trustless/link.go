package trustless

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/ipfs/go-cid"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
)

const (
	// answerTimeout is how long a gateway may look for a block.
	answerTimeout = time.Minute
	// bodyTimeout is enough for the largest block at 1 kB/s.
	bodyTimeout = time.Hour
)

var errCancelled = errors.New("no longer wanted")

// link turns each want into a request.
type link struct {
	w       *Wire
	id      peer.ID
	gateway *gateway
	pace    *pace
	ctx     context.Context
	cancel  context.CancelFunc

	mu     sync.Mutex
	queue  []wire.Want // the most urgent first
	flight map[key]*request
	// ending is why the link starts no more requests. It breaks when the last ends.
	ending error
}

type key struct {
	multihash string
	probe     bool
}

func keyOf(w wire.Want) key { return key{dag.Multihash(w.CID), w.Probe} }

type request struct {
	stop context.CancelCauseFunc
	// answered is set once the gateway has begun to send the block.
	answered bool
}

func newLink(w *Wire, id peer.ID, g *gateway, p *pace) *link {
	l := &link{w: w, id: id, gateway: g, pace: p, flight: make(map[key]*request)}
	l.ctx, l.cancel = context.WithCancel(w.ctx)
	return l
}

func (*link) Protocol() string { return Protocol }

// Explicit is false: a gateway that lacks a block often goes to look for it, and
// that silence is no fault.
func (*link) Explicit() bool { return false }

func (l *link) Close() { l.cancel() }

func (l *link) Send(wants []wire.Want, cancels []cid.Cid) {
	l.mu.Lock()
	defer l.mu.Unlock()
	replaced := make(map[key]bool, len(wants)+2*len(cancels))
	for _, c := range cancels {
		k := key{multihash: dag.Multihash(c)}
		replaced[k], replaced[key{k.multihash, true}] = true, true
		// A request that has no answer yet costs nothing, and is left to run: the
		// want may come back, and a slow gateway would otherwise never finish one.
		if r := l.flight[k]; r != nil && r.answered {
			r.stop(errCancelled)
			delete(l.flight, k)
		}
	}
	for _, w := range wants {
		replaced[keyOf(w)] = true
	}
	l.queue = slices.DeleteFunc(l.queue, func(w wire.Want) bool { return replaced[keyOf(w)] })
	for _, w := range wants {
		l.queue = append(l.queue, wire.Want{CID: w.CID, Urgency: w.Urgency, Probe: w.Probe})
	}
	now := time.Now()
	slices.SortStableFunc(l.queue, func(a, b wire.Want) int { return cmp.Compare(b.Urgency.At(now), a.Urgency.At(now)) })
	l.launch()
}

// launch starts as many requests as the gateway may have.
func (l *link) launch() {
	for len(l.queue) > 0 && l.ending == nil && l.ctx.Err() == nil {
		want := l.queue[0]
		if l.flight[keyOf(want)] == nil {
			if len(l.flight) >= l.pace.allowed() {
				return
			}
			ctx, stop := context.WithCancelCause(l.ctx)
			r := &request{stop: stop}
			l.flight[keyOf(want)] = r
			l.w.running.Go(func() { l.run(ctx, r, want) })
		}
		l.queue = l.queue[1:]
	}
}

func (l *link) run(ctx context.Context, r *request, want wire.Want) {
	defer r.stop(nil)
	block, have, err := l.fetch(ctx, r, want)
	cancelled := ctx.Err() != nil
	if block != nil {
		l.w.receiver.Block(l.id, *block) // this holds the request's place while the receiver is behind
	}
	l.mu.Lock()
	if l.flight[keyOf(want)] == r {
		delete(l.flight, keyOf(want))
	}
	if !cancelled && l.ending == nil {
		l.ending = err
	}
	// A pause lets the blocks that are on their way arrive. Anything else ends now.
	ending := l.ending
	_, pausing := errors.AsType[pauseError](ending)
	broken := ending != nil && (!pausing || len(l.flight) == 0) && l.ctx.Err() == nil
	if broken {
		l.cancel()
	}
	l.launch()
	l.mu.Unlock()
	switch {
	case broken:
		l.w.receiver.Broken(l.id, l, ending)
	case block == nil && err == nil:
		l.w.receiver.Presence(l.id, want.CID, have)
	}
}

// pauseError ends a link through no fault of the gateway's.
type pauseError struct{ error }

// refusal ends a link with a failure that counts against the gateway.
type refusal string

func (e refusal) Error() string      { return string(e) }
func (refusal) Is(target error) bool { return target == wire.ErrRefused }

// fetch returns a block, or else whether the gateway has it.
func (l *link) fetch(ctx context.Context, r *request, want wire.Want) (_ *wire.Block, have bool, err error) {
	method := http.MethodGet
	if want.Probe {
		method = http.MethodHead
	}
	patience := time.AfterFunc(answerTimeout, func() { r.stop(errCancelled) })
	resp, err := l.gateway.do(ctx, method, "/ipfs/"+want.CID.String()+"?format=raw", rawType)
	patience.Stop()
	if err != nil {
		return nil, false, err
	}
	defer resp.Body.Close()
	if err := l.pace.heed(resp); err != nil {
		return nil, false, pauseError{err}
	}
	switch resp.StatusCode {
	case http.StatusOK:
	case http.StatusNotFound, http.StatusGone, http.StatusUnavailableForLegalReasons, http.StatusGatewayTimeout:
		return nil, false, nil
	default:
		if want.Probe {
			return nil, false, nil
		}
		return nil, false, refusal(status(resp))
	}
	if want.Probe {
		return nil, true, nil
	}
	l.mu.Lock()
	r.answered = true
	l.mu.Unlock()
	// The fetcher times a body that it wants. This frees the place of any other.
	patience.Reset(bodyTimeout)
	defer patience.Stop()
	data, err := readBlock(l.w.receiver.Meter(l.id, resp.Body), resp.ContentLength)
	if err != nil {
		return nil, false, err
	}
	// A login page is not a corrupt block. A plain file server may name any type.
	if !strings.HasPrefix(resp.Header.Get("Content-Type"), rawType) && !dag.Verify(want.CID, data) {
		wire.Free(data)
		return nil, false, refusal("it is not a trustless gateway: the answer is not a block")
	}
	return &wire.Block{CID: want.CID, Data: data, Size: len(data), WireSize: len(data)}, true, nil
}

// readBlock reads a body of the given length, or of any if that is negative.
func readBlock(body io.Reader, length int64) ([]byte, error) {
	tooLong := refusal(fmt.Sprintf("the answer has more than the %d bytes that a block may have", dag.MaxBlockSize))
	if length > dag.MaxBlockSize {
		return nil, tooLong
	}
	if length < 0 {
		length = dag.MaxBlockSize
	}
	data := wire.Alloc(int(length) + 1)
	for n := 0; n < len(data); {
		read, err := body.Read(data[n:])
		n += read
		if errors.Is(err, io.EOF) && n < len(data) {
			return data[:n], nil
		} else if err != nil && n < len(data) {
			wire.Free(data)
			return nil, err
		}
	}
	wire.Free(data)
	return nil, tooLong
}
