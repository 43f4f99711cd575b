package pimp

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
)

// uploadIdleTimeout is how long an upload lasts while no job uses it.
const uploadIdleTimeout = 10 * time.Minute

// upload is the node's end of one push. Each append job writes to its pipe, and
// transfer.Accept reads the other end.
type upload struct {
	stop context.CancelFunc
	idle *time.Timer
	pipe *io.PipeWriter

	mu     sync.Mutex // held by an append
	offset int64

	done  chan struct{} // closed once added and err are set
	added node.Added
	err   error
}

// receipt is the answer to every step of an upload except finish.
type receipt struct {
	Upload string `json:"upload"`
	Offset int64  `json:"offset"`
}

// readJSON reads a job's output as JSON.
func readJSON(r io.Reader, into any) error {
	text, err := io.ReadAll(io.LimitReader(r, transfer.MaxManifest+1))
	switch {
	case err != nil:
		return err
	case len(text) > transfer.MaxManifest:
		return fmt.Errorf("a manifest has at most %d bytes", transfer.MaxManifest)
	}
	return json.Unmarshal(text, into)
}

// beginUpload starts an upload whose header is in the job q.From. It takes the ID of
// the job that asks for it.
func (s *server) beginUpload(ctx context.Context, secret, id string, q request) (any, error) {
	var header transfer.Header
	r, err := s.buffer.Open(ctx, q.From)
	if err == nil {
		err = readJSON(r, &header)
	}
	if err != nil {
		return nil, fmt.Errorf("read the push's manifest: %w", err)
	}
	uploadCtx, stop := context.WithCancel(s.ctx)
	granted, _, err := s.tokens.Authorize(uploadCtx, secret, token.Write)
	key := token.Hash(secret) + id
	s.mu.Lock()
	defer s.mu.Unlock()
	if err == nil && (len(s.uploads) >= maxOpen || s.uploads[key] != nil) {
		err = fmt.Errorf("the door has this push open, or its limit of %d", maxOpen)
	}
	if err != nil {
		stop()
		return nil, err
	}
	stream, pipe := io.Pipe()
	u := &upload{stop: stop, idle: time.AfterFunc(uploadIdleTimeout, stop), pipe: pipe, done: make(chan struct{})}
	s.uploads[key] = u
	s.work.Go(func() {
		u.added, u.err = transfer.Accept(granted, s.node, header, stream)
		stream.CloseWithError(u.err)
		close(u.done)
	})
	s.work.Go(func() {
		<-granted.Done()
		pipe.CloseWithError(context.Cause(granted))
		u.idle.Stop()
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.uploads, key)
	})
	return receipt{Upload: id}, nil
}

// continueUpload runs an append, a finish or an abort.
func (s *server) continueUpload(ctx context.Context, secret string, q request) (any, error) {
	s.mu.Lock()
	u := s.uploads[token.Hash(secret)+q.Upload]
	s.mu.Unlock()
	if u == nil {
		return nil, errors.New("there is no such upload: it has ended, or the node has restarted")
	}
	u.idle.Reset(uploadIdleTimeout)
	switch q.Op {
	case "abort":
		u.stop()
		return receipt{Upload: q.Upload}, nil
	case "finish":
		return u.finish(ctx)
	default:
		return s.appendTo(ctx, u, q)
	}
}

// appendTo copies the output of the job q.From to the end of u.
func (s *server) appendTo(ctx context.Context, u *upload, q request) (any, error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if q.Offset != u.offset {
		return nil, fmt.Errorf("the upload stands at offset %d, and not at %d", u.offset, q.Offset)
	}
	r, err := s.buffer.Open(ctx, q.From)
	if err != nil {
		return nil, err
	}
	n, err := io.Copy(u.pipe, r)
	u.offset += n
	return receipt{q.Upload, u.offset}, err
}

// finish ends the upload's stream and waits for the import. It may be called again.
func (u *upload) finish(ctx context.Context) (any, error) {
	u.mu.Lock()
	_ = u.pipe.Close()
	u.mu.Unlock()
	select {
	case <-u.done:
		u.idle.Reset(linger)
		return u.added, u.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}
