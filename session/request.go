package session

import (
	"context"
	"errors"
	"fmt"

	"github.com/ipfs/go-cid"

	"github.com/tensorswap/tswap/internal/content/dag"
	"github.com/tensorswap/tswap/internal/wire"
	"github.com/tensorswap/tswap/scheduler"
)

// This file is all that the reader may ask of the exchange. The reader submits a
// request for each block, and awaits whatever its handlers signal. Everything here is
// safe on any goroutine but the loop's.
//
// Beyond this, the reader uses only the fields of Session that are not the loop's.

// request asks for one block, and says what to do with it. Requests for the same block
// share one want.
type request struct {
	s   *Session
	cid cid.Cid
	// size is a guess at the block's length. It is what the want counts for in a peer's
	// window.
	size    int
	urgency scheduler.Urgency
	// tensor, if not nil, tells providers what the block is part of.
	tensor *wire.Tensor
	chunk  int // the block's index in tensor.Chunks
	// base, if defined, is a held block against which a peer may send a delta.
	base cid.Cid
	// file is the root of the file that the block is part of, and path its name.
	file cid.Cid
	path string
	// rebuild, if not nil, is tried before the store and the network. It returns the
	// verified block, or nil. The block may lie in a buffer from alloc.
	rebuild func(alloc func(int) []byte) []byte
	// handle gets the verified block on a worker. It must not keep the bytes, nor
	// wait for another block. An error ends the session.
	handle func(block []byte) error
	// sink, if not nil, is where the whole block goes, at offset. inPlace says that the
	// bytes are there already; only the worker that has the request may use it.
	sink    aheadWriter
	offset  int64
	inPlace bool
}

// aheadWriter takes the bytes of several adjacent blocks in one write, before their
// handlers run. Requests that go to the same place must have equal writers.
type aheadWriter interface {
	writeAhead(b []byte, offset int64) error
}

// submit starts a request, and returns without waiting for the block. An offline session
// has no loop, so it runs the handler before it returns.
func (s *Session) submit(req *request) error {
	if err := dag.Check(req.cid); err != nil {
		return err
	}
	req.s = s
	if !s.opts.Offline {
		s.x.post(func() { s.x.add(req) })
		return context.Cause(s.ctx)
	}
	var buffers scratch
	defer buffers.free()
	block, ok := req.findLocally(buffers.alloc)
	if !ok {
		return unavailableError(fmt.Sprintf("this node does not hold block %s", req.cid))
	}
	return req.handle(block)
}

// await waits for done, or for the session's end.
func (s *Session) await(done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-s.ctx.Done():
		return context.Cause(s.ctx)
	}
}

// markReceived notes that a chunk of a tensor will not be requested. The loop reads
// chunks when it describes their tensor to a peer, so only the loop may change one.
func (s *Session) markReceived(chunk *wire.Chunk) {
	s.x.post(func() { chunk.Received = true })
}

// errAbandoned stops one call of the reader, and leaves its session running.
var errAbandoned = errors.New("read from a closed stream")

// fail ends the session with err, and returns the error that ended it, which may be an
// earlier one. An offline session goes on, as does any after errAbandoned.
func (s *Session) fail(err error) error {
	if s.opts.Offline || errors.Is(err, errAbandoned) {
		return err
	}
	s.cancel(err)
	return context.Cause(s.ctx)
}

// unlessEnded runs f unless the session has ended, and keeps End waiting until f
// returns. So nothing touches a session's store or output after End.
func (s *Session) unlessEnded(f func()) {
	s.handlers.RLock()
	defer s.handlers.RUnlock()
	if context.Cause(s.ctx) == nil {
		f()
	}
}

// waitForHandlers waits for the handlers that were running when the session ended.
func (s *Session) waitForHandlers() {
	s.handlers.Lock()
	defer s.handlers.Unlock()
}
