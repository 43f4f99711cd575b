package aqueduct

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"sync/atomic"
	"time"

	"github.com/tensorswap/tswap/cmd/tswap/internal/door/transfer"
	"github.com/tensorswap/tswap/node"
	"github.com/tensorswap/tswap/stream/aqueduct"
)

// A pull has at most this much sent and not yet acknowledged. It is less than the
// client's QUIC window. Otherwise a tensor that the client has not begun to read could
// fill the window, and block the frames that end an earlier one.
const (
	maxUnackedBytes    = 16 << 20
	maxUnackedMessages = 128
)

// progressReport is sent as a datagram. Done counts the bytes sent or skipped.
type progressReport struct {
	Done  int64 `json:"done"`
	Total int64 `json:"total"`
}

// pullSender is the node's end of one pull.
type pullSender struct {
	ctx     context.Context
	replies *aqueduct.Sender
	buffer  []byte
	done    atomic.Int64

	unacked []sentMessage // oldest first
	ahead   int           // their bytes
}

// sentMessage is a message that the client has yet to acknowledge.
type sentMessage struct {
	*aqueduct.Receipt
	size int
}

// pull sends the manifest and then each part, each on a channel of its own. progress
// may be nil.
func (s server) pull(ctx context.Context, o transfer.Request, replies, progress *aqueduct.Sender) error {
	if progress != nil {
		defer progress.Finish()
	}
	bundle, err := transfer.Open(ctx, s.node, o)
	if err != nil {
		return err
	}
	defer bundle.Close()
	manifest, err := json.Marshal(bundle.Manifest)
	if err != nil {
		return err
	}
	f := &pullSender{ctx: ctx, replies: replies, buffer: make([]byte, maxPayload)}
	size := int64(len(manifest))
	if _, err := f.send(reply{Manifest: size}, bytes.NewReader(manifest), size); err != nil {
		return err
	}
	f.done.Store(0)
	if progress != nil {
		stopReporting := f.report(progress, bundle.Size)
		defer stopReporting()
	}
	return f.sendParts(bundle)
}

// sendParts sends each part of the bundle, and skips what the client declines.
func (f *pullSender) sendParts(bundle *node.Bundle) error {
	stream := bundle.Range(0, bundle.Size)
	defer func() { _ = stream.Close() }()
	var end int64
	for _, part := range bundle.Parts {
		unsent, err := f.send(reply{Part: &part}, stream, part.Size)
		if err != nil {
			return err
		}
		end += part.Size
		if unsent > maxPayload {
			_ = stream.Close()
			stream = bundle.Range(end, bundle.Size-end)
		} else {
			// Reading past so few bytes costs less than a new stream, which would lose what
			// has been fetched beyond them.
			if _, err := io.ReadFull(stream, f.buffer[:unsent]); err != nil {
				return err
			}
		}
		f.done.Store(end)
	}
	return nil
}

// send replies with a new channel, and sends size bytes of content on it. If the
// client closes that channel, send returns how many of them it has left unread.
func (f *pullSender) send(r reply, content io.Reader, size int64) (left int64, _ error) {
	to := aqueduct.NewSender(aqueduct.Ordered)
	defer to.Cancel()
	receipt, err := sendJSON(f.ctx, f.replies, r, to)
	if err != nil {
		return 0, err
	}
	if err := f.pace(receipt, 0); err != nil {
		return 0, err
	}
	for left = size; left > 0; {
		n, err := io.ReadAtLeast(content, f.buffer[:min(left, maxPayload)], 1)
		if err != nil {
			return 0, err
		}
		left -= int64(n)
		receipt, err := to.Send(f.ctx, f.buffer[:n])
		if errors.Is(err, aqueduct.ErrClosed) {
			return left, nil
		}
		if err != nil {
			return 0, err
		}
		f.done.Add(int64(n))
		if err := f.pace(receipt, n); err != nil {
			return 0, err
		}
	}
	to.Finish()
	return 0, nil
}

// pace notes a message that has been sent, and waits if the client is behind.
func (f *pullSender) pace(r *aqueduct.Receipt, size int) error {
	f.unacked = append(f.unacked, sentMessage{r, size})
	f.ahead += size
	for f.ahead >= maxUnackedBytes || len(f.unacked) >= maxUnackedMessages {
		// A message is lost when the client closes its tensor's channel.
		if err := f.unacked[0].Wait(f.ctx); err != nil && !errors.Is(err, aqueduct.ErrLost) {
			return err
		}
		f.ahead -= f.unacked[0].size
		f.unacked = f.unacked[1:]
	}
	return nil
}

// report sends the progress whenever it has changed, and once more when it is stopped.
func (f *pullSender) report(to *aqueduct.Sender, total int64) (stop func()) {
	to.SetMode(aqueduct.Unreliable)
	stopping := make(chan struct{})
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		tick := time.NewTicker(transfer.ProgressInterval)
		defer tick.Stop()
		reported := int64(-1)
		for last := false; !last; {
			select {
			case <-tick.C:
			case <-stopping:
				last = true
			}
			if done := f.done.Load(); done != reported {
				reported = done
				_, _ = sendJSON(f.ctx, to, progressReport{done, total})
			}
		}
	}()
	return func() {
		close(stopping)
		<-stopped
	}
}
