package pimp

import (
	"context"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/token"
	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/internal/address"
	"github.com/tensorswap/tswap/node"
)

// sharedBundle is shared by one token's jobs for one request, so that a long pull lists
// its content once. It closes when the last of them releases it.
type sharedBundle struct {
	key   string
	open  func() (*node.Bundle, error) // opens it once, and then returns the same
	stop  context.CancelFunc
	users int
}

// closeGrace is how long release waits for a bundle that is still opening, before it
// cancels it.
const closeGrace = 100 * time.Millisecond

// acquire returns the bundle for a token's request, with one more user.
func (s *server) acquire(secret string, q transfer.Request) (*sharedBundle, error) {
	key := fmt.Sprintf("%q %q %q %t", token.Hash(secret), q.Ref, q.Tensors, q.Split)
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bundles[key]
	if b == nil {
		if len(s.bundles) >= maxOpen {
			return nil, fmt.Errorf("the door has %d pulls open, which is its limit", maxOpen)
		}
		ctx, stop := context.WithCancel(s.ctx)
		open := sync.OnceValues(func() (*node.Bundle, error) { return transfer.Open(ctx, s.node, q) })
		b = &sharedBundle{key: key, open: open, stop: stop}
		s.bundles[key] = b
	}
	b.users++
	return b, nil
}

// withBundle calls use with the request's bundle. If that works, it keeps the bundle
// open until ctx ends or linger has passed.
func (s *server) withBundle(ctx context.Context, secret string, q request, use func(*node.Bundle) error) error {
	b, err := s.acquire(secret, q.Request)
	if err != nil {
		return err
	}
	held, stopHolding := context.WithCancel(ctx)
	s.work.Go(func() {
		<-held.Done()
		s.release(b)
	})
	bundle, err := b.open()
	if err == nil && q.CID != "" && q.CID != bundle.CID {
		err = fmt.Errorf("%s is now %s, and no longer %s", q.Ref, bundle.CID, q.CID)
	} else if err == nil {
		err = use(bundle)
	}
	if err == nil {
		s.keep(ctx, q.Ref, bundle.CID)
		time.AfterFunc(linger, stopHolding)
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.forget(b) // a bundle is of no use after a failed read
	stopHolding()
	return err
}

// keep holds the content of refs from GC until ctx ends. A slow client may take longer to
// read one job, and ask for the next, than its bundle lingers.
func (s *server) keep(ctx context.Context, refs ...string) {
	job := s.node.Blockstore().Begin()
	for _, text := range refs {
		if ref, err := address.ParseRef(text); err == nil {
			job.Keep(ref.Root)
		}
	}
	context.AfterFunc(ctx, job.End)
}

// forget keeps later jobs from finding b. The caller holds s.mu.
func (s *server) forget(b *sharedBundle) {
	if s.bundles[b.key] == b {
		delete(s.bundles, b.key)
	}
}

// release takes one user from b, and closes it after the last.
func (s *server) release(b *sharedBundle) {
	s.mu.Lock()
	b.users--
	last := b.users == 0
	if last {
		s.forget(b)
	}
	s.mu.Unlock()
	if last {
		// A bundle that is open is closed, so that its fetch ends as completed. One that is
		// still opening has to be cancelled.
		interrupt := time.AfterFunc(closeGrace, b.stop)
		if bundle, err := b.open(); err == nil {
			_ = bundle.Close()
		}
		interrupt.Stop()
		b.stop()
	}
}

func (s *server) manifest(ctx context.Context, secret string, q request) (m node.Manifest, err error) {
	err = s.withBundle(ctx, secret, q, func(b *node.Bundle) error {
		m = b.Manifest
		return nil
	})
	return m, err
}

// read writes the range of the content that q asks for.
func (s *server) read(ctx context.Context, secret string, q request, w io.Writer) error {
	return s.withBundle(ctx, secret, q, func(b *node.Bundle) error {
		length := b.Size - q.Offset
		if q.Length > 0 {
			length = min(length, q.Length)
		}
		if length < 0 || length > maxRange {
			return fmt.Errorf("the content has %d bytes; ask for it by offset and length, at most %d at a time", b.Size, maxRange)
		}
		if err := s.reading.Acquire(ctx, length); err != nil {
			return err
		}
		defer s.reading.Release(length)
		r := b.Range(q.Offset, length)
		defer r.Close()
		_, err := io.Copy(w, r)
		return err
	})
}
