package doors

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

// A pull runs no further ahead of its client's acks than this. It is less than the
// client's QUIC window, so that a tensor that waits to be read never keeps back the
// frames that would end an earlier one.
const (
	aqueductAheadBytes    = 16 << 20
	aqueductAheadMessages = 128
)

// aqueductProgress is a datagram. Done counts the bytes sent or skipped.
type aqueductProgress struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// aqueductFlow is the node's end of one pull.
type aqueductFlow struct {
	ctx     context.Context
	replies *aqueduct.Sender
	buffer  []byte
	done    atomic.Int64

	unacked []aqueductSent // oldest first
	ahead   int            // their bytes
}

type aqueductSent struct {
	*aqueduct.Receipt
	size int
}

// pull sends the manifest and then each part, each on a channel of its own. progress
// may be nil.
func (s aqueductServer) pull(ctx context.Context, o order, replies, progress *aqueduct.Sender) error {
	if progress != nil {
		defer progress.Finish()
	}
	bundle, err := s.offer(ctx, o)
	if err != nil {
		return err
	}
	defer bundle.Close()
	manifest, err := json.Marshal(bundle.Manifest)
	if err != nil {
		return err
	}
	f := &aqueductFlow{ctx: ctx, replies: replies, buffer: make([]byte, aqueductPiece)}
	size := int64(len(manifest))
	if _, err := f.send(aqueductReply{Manifest: size}, bytes.NewReader(manifest), size); err != nil {
		return err
	}
	f.done.Store(0)
	if progress != nil {
		defer f.report(progress, bundle.Size)()
	}
	return f.sendParts(bundle)
}

func (f *aqueductFlow) sendParts(bundle *node.Bundle) error {
	stream, end := bundle.Range(0, bundle.Size), int64(0)
	defer func() { _ = stream.Close() }()
	for _, part := range bundle.Parts {
		left, err := f.send(aqueductReply{Part: &part}, stream, part.Size)
		end += part.Size
		if err == nil && left > aqueductPiece {
			_ = stream.Close()
			stream = bundle.Range(end, bundle.Size-end)
		} else if err == nil {
			// So little is cheaper to pass over than what has been fetched beyond it.
			_, err = io.ReadFull(stream, f.buffer[:left])
		}
		if err != nil {
			return err
		}
		f.done.Store(end)
	}
	return nil
}

// send replies with a new channel, and sends size bytes of from on it. If the client
// closes that channel, send returns how many it has not read.
func (f *aqueductFlow) send(reply aqueductReply, from io.Reader, size int64) (left int64, _ error) {
	to := aqueduct.NewSender(aqueduct.Ordered)
	defer to.Cancel()
	receipt, err := aqueductSend(f.ctx, f.replies, reply, to)
	if err == nil {
		err = f.pace(receipt, 0)
	}
	for left = size; err == nil && left > 0; {
		var n int
		if n, err = io.ReadAtLeast(from, f.buffer[:min(left, aqueductPiece)], 1); err != nil {
			break
		}
		left -= int64(n)
		if receipt, err = to.Send(f.ctx, f.buffer[:n]); errors.Is(err, aqueduct.ErrClosed) {
			return left, nil
		} else if err == nil {
			f.done.Add(int64(n))
			err = f.pace(receipt, n)
		}
	}
	if err == nil {
		to.Finish()
	}
	return left, err
}

// pace notes a message that has been sent, and waits if the client is behind.
func (f *aqueductFlow) pace(r *aqueduct.Receipt, size int) error {
	f.unacked, f.ahead = append(f.unacked, aqueductSent{r, size}), f.ahead+size
	for f.ahead >= aqueductAheadBytes || len(f.unacked) >= aqueductAheadMessages {
		// A message is lost when the client closes its tensor's channel.
		if err := f.unacked[0].Wait(f.ctx); err != nil && !errors.Is(err, aqueduct.ErrLost) {
			return err
		}
		f.unacked, f.ahead = f.unacked[1:], f.ahead-f.unacked[0].size
	}
	return nil
}

// report sends the progress whenever it has changed, and once more when it is stopped.
func (f *aqueductFlow) report(to *aqueduct.Sender, total int64) (stop func()) {
	to.SetMode(aqueduct.Unreliable)
	stopping, stopped := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(stopped)
		tick := time.NewTicker(progressGap)
		defer tick.Stop()
		for said, last := int64(-1), false; !last; {
			select {
			case <-tick.C:
			case <-stopping:
				last = true
			}
			if done := f.done.Load(); done != said {
				said = done
				_, _ = aqueductSend(f.ctx, to, aqueductProgress{done, total})
			}
		}
	}()
	return func() { close(stopping); <-stopped }
}
