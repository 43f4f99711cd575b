package doors

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/tensorswap/tswap/node"
)

// pimpUploadIdle ends an upload that no job has touched.
const pimpUploadIdle = 10 * time.Minute

// pimpUpload is a push, which outlasts the jobs that feed it.
type pimpUpload struct {
	stop context.CancelFunc
	idle *time.Timer
	pipe *io.PipeWriter

	mu     sync.Mutex // held by an append
	offset int64

	done  chan struct{}
	added node.Added
	err   error
}

// pimpReceipt answers the steps of an upload but the last.
type pimpReceipt struct {
	Upload string `json:"upload"`
	Offset int64  `json:"offset"`
}

func pimpDecode(r io.Reader, into any) error {
	text, err := io.ReadAll(io.LimitReader(r, maxManifest+1))
	switch {
	case err != nil:
		return err
	case len(text) > maxManifest:
		return fmt.Errorf("a manifest has at most %d bytes", maxManifest)
	}
	return json.Unmarshal(text, into)
}

func (s *pimpServer) beginUpload(ctx context.Context, secret, id string, q pimpRequest) (any, error) {
	var c consignment
	r, err := s.buffer.Open(ctx, q.From)
	if err == nil {
		err = pimpDecode(r, &c)
	}
	if err != nil {
		return nil, fmt.Errorf("read the push's manifest: %w", err)
	}
	alive, stop := context.WithCancel(s.ctx)
	granted, _, err := s.authorize(alive, secret, Write)
	key := tokenKey(secret) + id
	s.open.Lock()
	defer s.open.Unlock()
	if err == nil && (len(s.uploads) >= pimpMaxOpen || s.uploads[key] != nil) {
		err = fmt.Errorf("the door has this push open, or its limit of %d", pimpMaxOpen)
	}
	if err != nil {
		stop()
		return nil, err
	}
	stream, pipe := io.Pipe()
	u := &pimpUpload{stop: stop, idle: time.AfterFunc(pimpUploadIdle, stop), pipe: pipe, done: make(chan struct{})}
	s.uploads[key] = u
	s.work.Go(func() {
		u.added, u.err = s.accept(granted, c, stream)
		stream.CloseWithError(u.err)
		close(u.done)
	})
	s.work.Go(func() {
		<-granted.Done()
		pipe.CloseWithError(context.Cause(granted))
		u.idle.Stop()
		s.open.Lock()
		defer s.open.Unlock()
		delete(s.uploads, key)
	})
	return pimpReceipt{Upload: id}, nil
}

func (s *pimpServer) continueUpload(ctx context.Context, secret string, q pimpRequest) (any, error) {
	s.open.Lock()
	u := s.uploads[tokenKey(secret)+q.Upload]
	s.open.Unlock()
	if u == nil {
		return nil, errors.New("there is no such upload: it has ended, or the node has restarted")
	}
	u.idle.Reset(pimpUploadIdle)
	if q.Op == "abort" {
		u.stop()
		return pimpReceipt{Upload: q.Upload}, nil
	}
	u.mu.Lock()
	if q.Op == "finish" {
		_ = u.pipe.Close()
		u.mu.Unlock()
		select {
		case <-u.done:
			u.idle.Reset(pimpLinger)
			return u.added, u.err
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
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
	return pimpReceipt{q.Upload, u.offset}, err
}
